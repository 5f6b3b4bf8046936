"""How long each CPU has been busy, as the kernel counts it."""

from __future__ import annotations

import threading

from lowgear_agent.host.sysfs import Machine

_procfs_setting = threading.Lock()  # psutil takes the place of procfs only as a global


class CpuTimes:
    def __init__(self, machine: Machine, cpus: frozenset[int]) -> None:
        self._machine = machine
        self._cpus = cpus
        self._online: list[int] = []
        self._last: dict[int, float] = {}

    def advance(self) -> dict[int, float] | None:
        """Each CPU's busy seconds since the last call, or None if they cannot be told."""
        last, self._last = self._last, self._read()
        if not last or last.keys() != self._last.keys():
            return None
        return {cpu: max(0.0, seconds - last[cpu]) for cpu, seconds in self._last.items()}

    def _read(self) -> dict[int, float]:
        if not (self._machine.procfs / "stat").exists():
            return {}
        import psutil  # not before it is needed

        with _procfs_setting:
            usual, psutil.PROCFS_PATH = psutil.PROCFS_PATH, str(self._machine.procfs)
            try:
                times = psutil.cpu_times(percpu=True)
            finally:
                psutil.PROCFS_PATH = usual
        # psutil leaves out offline CPUs, and does not say which they are.
        if len(times) != len(self._online):
            self._online = sorted(self._machine.online())
        if len(times) != len(self._online):
            return {}
        return {
            cpu: spent.user + spent.nice + spent.system + spent.irq + spent.softirq
            for cpu, spent in zip(self._online, times, strict=True)
            if cpu in self._cpus
        }
