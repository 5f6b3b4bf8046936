"""The host's own cpufreq settings: saved before the agent's first write, and restored at exit."""

from __future__ import annotations

import errno
import stat
import time
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from itertools import repeat
from pathlib import Path
from typing import Any

from lowgear_agent.errors import AgentError, shortage
from lowgear_agent.host.cpufreq.files import (
    GOVERNOR,
    MAX,
    MIN,
    SETSPEED,
    SETTLE_PAUSES,
    PolicyFiles,
    PolicyLocks,
)
from lowgear_agent.host.cpufreq.policy import ghz
from lowgear_agent.host.sysfs import Machine, read_optional
from lowgear_agent.state import StateFile

RESTORED_AT_ONCE = 32  # policies; each one's lock is an open file


@dataclass(frozen=True)
class PolicySettings:
    governor: str
    min: int
    max: int
    setspeed: int | None
    tunables: dict[str, str]  # by path from the policy; the kernel drops them with their governor

    def __str__(self) -> str:
        return f"{self.governor}, {ghz(self.min)} to {ghz(self.max)}"


class Originals:
    def __init__(self, state_dir: Path, locks: PolicyLocks) -> None:
        self._locks = locks
        self._file = StateFile(
            state_dir / "cpufreq.json",
            "It held the host's own cpufreq settings. Reboot or set them by hand, then remove it.",
        )
        self._machine: Machine | None = None
        self._policies: dict[Path, PolicySettings] = {}
        if saved := self._file.read(_parse):
            machine, boot_id, policies = saved
            if boot_id == machine.boot_id():  # else a reboot has undone our changes
                self._machine, self._policies = machine, policies

    def check_machine(self, machine: Machine) -> None:
        if self._machine and self._machine != machine:
            raise AgentError(
                f"{self._file.path} holds the settings of {self._machine.sysfs}, not of "
                f"{machine.sysfs}. Run `lowgear-agent restore` first."
            )

    def remember(self, machine: Machine, paths: Iterable[Path]) -> None:
        """Save these policies' settings, unless a crash left them saved already."""
        # A CPU that comes online may restart a governor with defaults in place of what we saved.
        shared = {
            name: value
            for settings in self._policies.values()
            for name, value in settings.tunables.items()
            if name.startswith("..")
        }
        new = {p: _read(self._locks.acquire(p), shared) for p in paths if p not in self._policies}
        if new:
            self._keep(machine, self._policies | new)

    def restore(self) -> list[str]:
        """Put back all that can be, and keep the rest on disk. Returns what was put back."""
        if self._machine is None or not self._policies:
            return []
        done: dict[Path, PolicySettings] = {}
        problems = []
        saved = list(self._policies.items())
        # Shared, or a cap on every policy would be waited out for each batch.
        pauses = repeat(SETTLE_PAUSES[0], round(sum(SETTLE_PAUSES) / SETTLE_PAUSES[0]))
        for first in range(0, len(saved), RESTORED_AT_ONCE):
            written = {}
            with self._locks.temporarily():
                for path, settings in saved[first : first + RESTORED_AT_ONCE]:
                    try:
                        _write(self._locks.acquire(path), settings)
                        written[path] = settings
                    except (AgentError, OSError) as error:
                        problems.append(_explain(path, error))
                done |= written
                if not self._locks.dry_run:
                    self._wait_for(written, pauses)
        self._keep(self._machine, {p: s for p, s in self._policies.items() if p not in done})
        if problems:
            raise AgentError(
                f"Restored {len(done)} of {len(done) + len(problems)} cpufreq policies. "
                f"{problems[0]} Then run `lowgear-agent restore`."
            )
        return [f"{path}: {settings}" for path, settings in done.items()]

    def _wait_for(self, policies: dict[Path, PolicySettings], pauses: Iterator[float]) -> None:
        """Let the limits come into force, or the next agent would save ours as the originals."""
        while not all(
            read_optional(path / name) == str(khz)
            for path, settings in policies.items()
            for name, khz in ((MIN, settings.min), (MAX, settings.max))
        ):
            if (pause := next(pauses, None)) is None:
                return
            time.sleep(pause)

    def _keep(self, machine: Machine, policies: dict[Path, PolicySettings]) -> None:
        if self._locks.dry_run:
            pass
        elif policies:
            stored = {str(p.relative_to(machine.sysfs)): asdict(s) for p, s in policies.items()}
            self._file.write(
                {"sysfs": str(machine.sysfs), "boot_id": machine.boot_id(), "policies": stored}
            )
        else:
            self._file.remove()
        self._machine, self._policies = machine, policies


def _parse(document: dict[str, Any]) -> tuple[Machine, str, dict[Path, PolicySettings]]:
    machine = Machine(Path(document["sysfs"]))
    policies = {}
    for name, saved in document["policies"].items():
        path = machine.sysfs / name
        if ".." in path.parts or not path.is_relative_to(machine.cpu_dir):
            raise ValueError(f"{name} is not a cpufreq policy")
        governor, setspeed = saved["governor"], saved["setspeed"]
        if not governor.isidentifier():
            raise ValueError(f"{governor} is not a governor")
        for tunable in saved["tunables"]:
            if Path(tunable).parent not in _tunable_folders(governor):
                raise ValueError(f"{tunable} is not a setting of {governor}")
        policies[path] = PolicySettings(
            governor,
            int(saved["min"]),
            int(saved["max"]),
            None if setspeed is None else int(setspeed),
            dict(saved["tunables"].items()),
        )
    return machine, document["boot_id"], policies


def _tunable_folders(governor: str) -> tuple[Path, Path]:
    """A governor keeps its settings with each policy, or once for all of them."""
    return Path(governor), Path("..", governor)


def _read(files: PolicyFiles, known_tunables: dict[str, str]) -> PolicySettings:
    governor = files.read(GOVERNOR)
    setspeed = read_optional(files.path / SETSPEED)
    tunables = {
        str(folder / path.name): value
        for folder in _tunable_folders(governor)
        for path in sorted((files.path / folder).glob("*"))
        if path.stat().st_mode & stat.S_IWUSR and (value := read_optional(path))
    }
    return PolicySettings(
        governor,
        int(files.read(MIN)),
        int(files.read(MAX)),
        int(setspeed) if setspeed.isdigit() else None,
        {name: known_tunables.get(name, value) for name, value in tunables.items()},
    )


def _write(files: PolicyFiles, settings: PolicySettings) -> None:
    files.write_limits(settings.min, settings.max)
    files.write(GOVERNOR, settings.governor)
    if settings.setspeed is not None:
        files.write(SETSPEED, settings.setspeed)
    for name, value in settings.tunables.items():
        if read_optional(files.path / name) != value:
            files.write(name, value)


def _explain(path: Path, error: AgentError | OSError) -> str:
    if isinstance(error, AgentError):
        return str(error)
    if reason := shortage(error):
        return reason
    if error.errno == errno.EBUSY:
        return f"The CPUs of {path} are offline. Bring them online."
    return f"Cannot write to {path}: {error.strerror}. Run as root, with its driver loaded."
