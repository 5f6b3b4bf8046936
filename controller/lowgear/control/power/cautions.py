"""Likely slips in a valid power file. They name hosts and keys, and never a value."""

from __future__ import annotations

import re
import shutil
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import PurePath

from lowgear.control.power.command import Command
from lowgear.control.power.interface import PowerSettings
from lowgear.control.power.wakers import HostWaker
from lowgear.text import listed

_SHELLS = {"sh", "ash", "bash", "dash", "fish", "ksh", "zsh"}
_VARIABLE = re.compile(r"\$\{?[A-Za-z_]")


def find_cautions(settings: PowerSettings) -> list[str]:
    """None is an error, as the file may be meant for another machine."""
    if not settings.wakers:
        return ["it has no hosts, so none will sleep or be woken. Add them under 'hosts'."]

    @cache  # thousands of hosts may share a program
    def is_found(program: str, path: str | None) -> bool:
        return shutil.which(program, path=path) is not None

    hosts = defaultdict(list)
    for name, waker in settings.wakers.items():
        if isinstance(waker, HostWaker):
            for key, call in (("command", waker.wake), ("ready", waker.ready)):
                for slip in _slips(call, is_found) if isinstance(call, Command) else ():
                    hosts[key, slip].append(name)
    return [f"the '{key}' of {listed(names)} {slip}" for (key, slip), names in hosts.items()]


def _slips(command: Command, is_found: Callable[[str, str | None], bool]) -> Iterator[str]:
    words = command.arguments
    if not is_found(words[0], command.environment.get("PATH")):
        if len(words) == 1 and " " in words[0]:
            yield (
                "is one item with spaces, which is all taken as the program's name. "
                "Put commas between the arguments, as in [wake, --now]."
            )
        else:
            yield (
                "names a program that is not found on this machine, or is not executable. "
                "Check that the controller's host has it."
            )
    has_shell = any(PurePath(word).name in _SHELLS for word in words)
    if not has_shell and any(map(_VARIABLE.search, words)):
        yield "has a $VARIABLE, but no shell to fill it in. Write it as [sh, -c, '...']."
