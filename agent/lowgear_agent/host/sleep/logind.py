"""systemd's login manager, through `busctl`. See org.freedesktop.login1(5). Its calls block."""

from __future__ import annotations

import json
import subprocess
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

from lowgear_agent.errors import AgentError, Inconclusive
from lowgear_agent.host.sysfs import Machine

_SERVICE = "org.freedesktop.login1"
_MANAGER = (_SERVICE, "/org/freedesktop/login1", f"{_SERVICE}.Manager")
_PATIENCE_SECONDS = 10.0


@dataclass(frozen=True)
class Inhibitor:
    what: frozenset[str]
    who: str
    why: str
    mode: str


@dataclass(frozen=True)
class Session:
    user: str
    kind: str  # logind's "class"
    state: str


class Logind:
    def __init__(self, machine: Machine) -> None:
        self._run = machine.root / "run"

    @property
    def is_expected(self) -> bool:
        """Whether the host was booted with systemd, by the test of sd_booted(3)."""
        return (self._run / "systemd/system").is_dir()

    def inhibitors(self) -> list[Inhibitor]:
        ((rows,),) = self._ask("call", *_MANAGER, "ListInhibitors")
        return [Inhibitor(frozenset(what.split(":")), *rest[:3]) for what, *rest in rows]

    def sessions(self) -> list[Session]:
        ((rows,),) = self._ask("call", *_MANAGER, "ListSessions")
        interface = f"{_SERVICE}.Session"
        return [
            Session(user, *self._ask("get-property", _SERVICE, path, interface, "Class", "State"))
            for _, _, user, _, path in rows
        ]

    def is_going_down(self) -> bool:
        return any(
            self._ask("get-property", *_MANAGER, "PreparingForSleep", "PreparingForShutdown")
        )

    def request(self, action: str) -> None:
        """Suspend or PowerOff. It returns before that has happened."""
        self._ask("call", *_MANAGER, action, "b", "false")  # false: ask nobody for a password

    def _ask(self, *words: str) -> list[Any]:
        bus = f"--address=unix:path={quote(str(self._run))}/dbus/system_bus_socket"
        try:
            done = subprocess.run(
                ["busctl", bus, "--json=short", *words],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                encoding="utf-8",
                errors="replace",
                timeout=_PATIENCE_SECONDS,
            )
        except subprocess.TimeoutExpired as error:
            raise Inconclusive(f"logind did not answer in {_PATIENCE_SECONDS:g} s") from error
        except OSError as error:
            raise AgentError(f"busctl cannot be run: {error.strerror}") from error
        if done.returncode < 0:
            raise Inconclusive("busctl was killed")
        if done.returncode:
            said = done.stderr.strip().partition("\n")[0].rstrip(".")
            raise AgentError(f"logind: {said or f'busctl ended with status {done.returncode}'}")
        try:
            return [json.loads(line)["data"] for line in done.stdout.split("\n") if line]
        except (KeyError, TypeError, ValueError) as error:
            raise Inconclusive("busctl's answer is not the JSON that was expected") from error
