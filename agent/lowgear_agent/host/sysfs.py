"""Reading the kernel's one-line files, in /sys or in a tree that stands in for it."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from lowgear_agent.errors import AgentError, naming_shortage

MAX_CPUS = 65536


def read(path: Path) -> str:
    """The first line: a plain file keeps stale bytes once a shorter value is written over it."""
    with naming_shortage():
        return path.read_bytes().partition(b"\n")[0].decode("ascii", "replace").strip(" \0")


def read_optional(path: Path) -> str:
    """The value, or "" if this kernel does not have it or will not tell."""
    try:
        return read(path)
    except OSError:
        return ""


def parse_cpus(text: str) -> frozenset[int]:
    """Read `0-3,8` or `0 1 2 3 8`. Raises ValueError."""
    cpus: set[int] = set()
    for part in text.replace(",", " ").split():
        first, dash, last = part.partition("-")
        low, high = int(first), int(last if dash else first)
        if not 0 <= low <= high < MAX_CPUS:
            raise ValueError(f"{part} is not a range of CPUs")
        cpus.update(range(low, high + 1))
    return frozenset(cpus)


def format_cpus(cpus: Iterable[int]) -> str:
    runs = groupby(enumerate(sorted(cpus)), key=lambda pair: pair[1] - pair[0])
    ranges = [[cpu for _, cpu in run] for _, run in runs]
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in ranges)


def name_cpus(cpus: frozenset[int]) -> str:
    return f"CPU{'s' if len(cpus) > 1 else ''} {format_cpus(cpus)}"


@dataclass(frozen=True)
class Machine:
    """Where a host's sysfs is. Its /proc, /run and /sbin are taken to be beside it."""

    sysfs: Path

    @property
    def is_real(self) -> bool:
        return self.sysfs == Path("/sys")

    @property
    def root(self) -> Path:
        return self.sysfs.parent

    @property
    def procfs(self) -> Path:
        return self.root / "proc"

    @property
    def cpu_dir(self) -> Path:
        return self.sysfs / "devices/system/cpu"

    def boot_id(self) -> str:
        return read_optional(self.procfs / "sys/kernel/random/boot_id")

    def suspend_count(self) -> int:
        """Since the host booted. Always 0 before Linux 5.4."""
        return int(read_optional(self.sysfs / "power/suspend_stats/success") or 0)

    def kernel_version(self) -> tuple[int, ...]:
        """Such as (6, 12). If unknown it is empty, and so older than any."""
        release = read_optional(self.procfs / "sys/kernel/osrelease")
        return tuple(map(int, re.findall(r"\d+", release)[:2]))

    def datagram_queue_length(self) -> int:
        """How many datagrams a Unix socket holds: 10 unless raised, as systemd does."""
        return int(read_optional(self.procfs / "sys/net/unix/max_dgram_qlen") or 10)

    def online(self) -> frozenset[int]:
        path = self.cpu_dir / "online"
        try:
            return parse_cpus(read(path))
        except (OSError, ValueError) as error:
            raise AgentError(
                f"This host has no cpufreq: {path} does not list its CPUs. "
                "Setting speeds needs Linux, with sysfs where --sysfs says."
            ) from error

    def present(self) -> frozenset[int]:
        return parse_cpus(read_optional(self.cpu_dir / "present")) or self.online()

    def topology(self, cpu: int, name: str) -> str:
        return read_optional(self.cpu_dir / f"cpu{cpu}/topology" / name)

    def other_threads(self, cpus: frozenset[int]) -> frozenset[int]:
        """The online CPUs that share a core with these, and are not among them."""
        lists = " ".join(self.topology(cpu, "thread_siblings_list") for cpu in cpus)
        return (parse_cpus(lists) & self.online()) - cpus

    def cores(self, cpus: Iterable[int]) -> list[frozenset[int]]:
        """These CPUs, with the threads of each core together."""
        threads: dict[str | int, set[int]] = {}
        for cpu in sorted(cpus):
            threads.setdefault(self.topology(cpu, "thread_siblings_list") or cpu, set()).add(cpu)
        return [frozenset(core) for core in threads.values()]

    def core_count(self, cpus: Iterable[int]) -> int:
        return len(self.cores(cpus))
