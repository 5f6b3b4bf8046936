"""The ways in which a host goes to sleep."""

from __future__ import annotations

import asyncio
import hashlib
import os
import shlex
import shutil
import signal
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

from lowgear_agent.errors import AgentError, Inconclusive
from lowgear_agent.host.sleep.interlock import interlock, names_a_power_tool
from lowgear_agent.host.sleep.logind import Logind
from lowgear_agent.host.sysfs import Machine

_POLL_SECONDS = 0.02
_FROZEN_SECONDS = 2.0


class SleepMethod(Protocol):
    @property
    def name(self) -> str:
        """For the Hello. The controller's proof of a host holds for one name."""

    def obstacle(self) -> str | None:
        """Why it cannot be used. It completes "s1 does not sleep, because ..."."""

    async def run(self, deadline: float) -> None:
        """It may return before the host sleeps, or after it woke.

        Raises Inconclusive if it failed but may yet take effect, and otherwise AgentError.
        """


@dataclass(frozen=True)
class Suspend:
    machine: Machine
    name = "suspend"

    def obstacle(self) -> str | None:
        if reason := interlock(self.machine):
            return reason
        with suppress(OSError):
            if "mem" in (self.machine.sysfs / "power/state").read_text().split():
                return None
        return "its kernel cannot suspend (/sys/power/state lacks `mem`); use --sleep poweroff"

    async def run(self, deadline: float) -> None:
        _require_unobstructed(self)
        if await _through_logind(self.machine, "Suspend"):
            return
        state = self.machine.sysfs / "power/state"
        try:
            await asyncio.to_thread(state.write_text, "mem")
        except OSError as error:
            raise AgentError(f"writing to {state} failed: {error.strerror}") from error


@dataclass(frozen=True)
class PowerOff:
    machine: Machine
    name = "poweroff"

    def obstacle(self) -> str | None:
        return interlock(self.machine)

    async def run(self, deadline: float) -> None:
        _require_unobstructed(self)
        if not await _through_logind(self.machine, "PowerOff"):
            await _run_program([str(self.machine.root / "sbin/poweroff")], deadline)


@dataclass(frozen=True)
class Command:
    machine: Machine
    words: Sequence[str]

    @classmethod
    def parse(cls, machine: Machine, text: str) -> Command:
        """Raises ValueError, with the cause and the fix."""
        try:
            words = shlex.split(text)
        except ValueError as error:
            raise ValueError(f"{error}. Quote it as for a shell.") from error
        if not words:
            raise ValueError("It is empty. Give a program and its arguments.")
        if not shutil.which(words[0]):
            raise ValueError(f"{words[0]!r} is no program that can be run. Give its full path.")
        return cls(machine, tuple(words))

    @property
    def name(self) -> str:
        """Not the words themselves, which may hold a password."""
        return f"command {hashlib.sha256(os.fsencode(shlex.join(self.words))).hexdigest()[:12]}"

    def obstacle(self) -> str | None:
        return interlock(self.machine) if names_a_power_tool(self.words) else None

    async def run(self, deadline: float) -> None:
        _require_unobstructed(self)
        await _run_program(self.words, deadline)


def _require_unobstructed(method: SleepMethod) -> None:
    if reason := method.obstacle():
        raise AgentError(reason)


async def _through_logind(machine: Machine, action: str) -> bool:
    """So that services stop, and hooks run. False on a host without systemd."""
    if not (logind := Logind(machine)).is_expected:
        return False
    await asyncio.to_thread(logind.request, action)
    return True


async def _run_program(words: Sequence[str], deadline: float) -> None:
    """Unlike asyncio's, this child outlives the agent, which it may itself be shutting down."""
    try:
        child = subprocess.Popen(words, stdin=subprocess.DEVNULL, start_new_session=True)
    except OSError as error:
        raise AgentError(f"{words[0]} could not be run: {error.strerror}") from error
    polled = time.monotonic()
    while (status := child.poll()) is None:
        if (now := time.monotonic()) - polled > _FROZEN_SECONDS:
            deadline += now - polled  # the clock ran through a suspend, and the command is waking
        polled = now
        if now > deadline:  # or it might yet act, on a host that has traffic again
            with suppress(OSError):
                os.killpg(child.pid, signal.SIGKILL)
        await asyncio.sleep(_POLL_SECONDS)
    if status < 0:  # perhaps by the shutdown that it began
        raise Inconclusive(f"{words[0]} was killed")
    if status:
        raise AgentError(f"{words[0]} ended with status {status}; see the agent's log")
