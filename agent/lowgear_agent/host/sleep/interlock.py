"""What keeps a test, or an agent that was shown another host's files, from switching this off."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence

from lowgear_agent.host.sysfs import Machine

NEVER_SLEEP = "LOWGEAR_NEVER_SLEEP"
_POWER_TOOLS = re.compile(
    r"(?<![\w.-])(systemctl|loginctl|busctl|shutdown|poweroff|halt|reboot|rtcwake|pm-suspend"
    r"|pm-hibernate|zzz|power/state)(?![\w./-])"
)


def interlock(machine: Machine) -> str | None:
    """Why this agent may not really switch its host off, if it may not."""
    if not machine.is_real:
        return f"its agent runs with --sysfs {machine.sysfs}, which is not the host's own"
    if os.environ.get(NEVER_SLEEP):
        return f"{NEVER_SLEEP} is set in its agent's environment"
    return None


def names_a_power_tool(words: Sequence[str]) -> bool:
    """A net for slips. What a script does cannot be told from its name."""
    return any(_POWER_TOOLS.search(word) for word in words)
