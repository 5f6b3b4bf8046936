"""The only place that writes to a cpufreq policy."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

from lowgear_agent.errors import AgentError, naming_shortage
from lowgear_agent.host.sysfs import read
from lowgear_agent.state import lock_directory
from lowgear_proto.file_limit import file_limit, raise_file_limit

GOVERNOR = "scaling_governor"
MIN = "scaling_min_freq"
MAX = "scaling_max_freq"
SETSPEED = "scaling_setspeed"

# The kernel applies limits from a work queue. Spinning on them holds that queue up, so sleep.
SETTLE_PAUSES = (0.002, 0.008, 0.02, 0.07, 0.2, 0.7)
SPARE_FILES = 128  # for the link, the metrics and the state


@lru_cache(maxsize=256)
def _line(value: int | str) -> bytes:
    return f"{value}\n".encode()


class PolicyFiles:
    """One policy's files, locked against other agents. The lock takes one open file."""

    def __init__(self, path: Path, *, dry_run: bool) -> None:
        self.path = path
        self._dry_run = dry_run
        self._writers: dict[str, int] = {}
        self._lock = None if dry_run else lock_directory(path)
        if self._lock is None and not dry_run:
            raise AgentError(
                f"Another agent holds {path}. Stop it first, or give each agent its own --cpus."
            )

    def read(self, name: str) -> str:
        return read(self.path / name)

    def write(self, name: str, value: int | str, *, often: bool = False) -> None:
        """One pwrite, so that the reader of an emulated tree never sees an empty file.

        A file that is written `often` stays open, for as long as files are plentiful.
        """
        if self._dry_run:
            print(f"would write {value} to {self.path / name}", flush=True)
            return
        try:
            if name in self._writers:
                os.pwrite(self._writers[name], _line(value), 0)
                return
            descriptor = os.open(f"{self.path}/{name}", os.O_WRONLY)
            try:
                os.pwrite(descriptor, _line(value), 0)
                # A new descriptor is the lowest that is free, so it shows how many are in use.
                if often and descriptor < file_limit() - SPARE_FILES:
                    self._writers[name] = descriptor
            finally:
                if name not in self._writers:
                    os.close(descriptor)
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

    def close_writers(self) -> None:
        while self._writers:
            os.close(self._writers.popitem()[1])

    def close(self) -> None:
        self.close_writers()
        if self._lock is not None:
            os.close(self._lock)


class PolicyLocks:
    """The policies that this process has locked, each with its files."""

    def __init__(self, *, dry_run: bool) -> None:
        raise_file_limit()
        self.dry_run = dry_run
        self._held: dict[Path, PolicyFiles] = {}

    @naming_shortage()
    def acquire(self, path: Path) -> PolicyFiles:
        if path not in self._held:
            self._held[path] = PolicyFiles(path, dry_run=self.dry_run)
        return self._held[path]

    def close_writers(self) -> None:
        """Free every open file but the locks. No speed may be set meanwhile."""
        for files in self._held.values():
            files.close_writers()

    @contextmanager
    def temporarily(self) -> Iterator[None]:
        """Release, afterwards, the locks that are acquired within."""
        before = set(self._held)
        try:
            yield
        finally:
            for path in self._held.keys() - before:
                self._held.pop(path).close()

    def close(self) -> None:
        while self._held:
            self._held.popitem()[1].close()
