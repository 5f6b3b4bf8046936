"""The only place that writes to a cpufreq policy."""

from __future__ import annotations

import os
from functools import lru_cache
from pathlib import Path

from lowgear_agent.errors import AgentError
from lowgear_agent.state import lock_directory
from lowgear_agent.sysfs import first_line

GOVERNOR = "scaling_governor"
MIN = "scaling_min_freq"
MAX = "scaling_max_freq"
SETSPEED = "scaling_setspeed"

# The kernel applies limits from a work queue. Spinning on them holds that queue up, so sleep.
SETTLE_PAUSES = (0.002, 0.008, 0.02, 0.07, 0.2, 0.7)


@lru_cache(maxsize=256)
def _line(value: int | str) -> bytes:
    return f"{value}\n".encode()


class PolicyFiles:
    """One policy's files, locked against other agents and kept open for speed."""

    def __init__(self, path: Path, *, dry_run: bool) -> None:
        self.path = path
        self._dry_run = dry_run
        self._readers: dict[str, int] = {}
        self._writers: dict[str, int] = {}
        self._lock = None if dry_run else lock_directory(path)
        if self._lock is None and not dry_run:
            raise AgentError(
                f"Another agent holds {path}. Stop it first, or give each agent its own --cpus."
            )

    def read(self, name: str) -> str:
        if name not in self._readers:
            self._readers[name] = os.open(self.path / name, os.O_RDONLY)
        return first_line(os.pread(self._readers[name], 4096, 0))

    def write(self, name: str, value: int | str) -> None:
        """One pwrite, so that the reader of an emulated tree never sees an empty file."""
        if self._dry_run:
            print(f"would write {value} to {self.path / name}", flush=True)
            return
        try:
            if name not in self._writers:
                self._writers[name] = os.open(self.path / name, os.O_WRONLY)
            os.pwrite(self._writers[name], _line(value), 0)
        except OSError as error:
            error.filename = self.path / name
            raise

    def write_limits(self, low: int, high: int) -> None:
        """Set both limits whatever they were: older kernels refuse a minimum above the maximum."""
        floor = int(self.read("cpuinfo_min_freq"))
        self.write(MIN, floor)
        self.write(MAX, high)
        if low != floor:
            self.write(MIN, low)

    def close(self) -> None:
        for descriptor in (*self._readers.values(), *self._writers.values(), self._lock):
            if descriptor is not None:
                os.close(descriptor)


class Claims:
    """The policies that this process holds."""

    def __init__(self, *, dry_run: bool) -> None:
        self.dry_run = dry_run
        self._held: dict[Path, PolicyFiles] = {}

    def take(self, path: Path) -> PolicyFiles:
        if path not in self._held:
            self._held[path] = PolicyFiles(path, dry_run=self.dry_run)
        return self._held[path]

    def close(self) -> None:
        while self._held:
            self._held.popitem()[1].close()
