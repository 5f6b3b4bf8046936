"""The speed loop for a service that reports nothing: watch its CPUs."""

from __future__ import annotations

import time
from collections.abc import Mapping

from lowgear_agent.host.cpufreq.speed_control import SpeedControl
from lowgear_agent.server.activity.cputime import CpuTimes
from lowgear_agent.server.activity.watcher import Watcher

POLL_SECONDS = 0.01  # /proc/stat counts in hundredths; polling faster sees false edges
QUIET_POLLS = 5
DELAY_SECONDS = 0.02  # a tick of the kernel's accounting, then one of ours


class Hysteresis:
    """A CPU is busy as soon as it does any work, and idle only after several quiet polls."""

    def __init__(self) -> None:
        self._quiet: dict[int, int] = {}

    def busy_cpus(self, worked: Mapping[int, float] | None) -> frozenset[int] | None:
        if worked is None:
            self._quiet = {}
            return None
        self._quiet = {
            cpu: 0 if seconds else self._quiet.get(cpu, 0) + 1 for cpu, seconds in worked.items()
        }
        return frozenset(cpu for cpu, polls in self._quiet.items() if polls < QUIET_POLLS)


class PollingWatcher(Watcher):
    def __init__(self, control: SpeedControl, times: CpuTimes) -> None:
        super().__init__(control)
        self._times = times
        self._blind_polls = 0

    def doubt(self) -> str | None:
        if self._blind_polls < QUIET_POLLS:
            return None
        return "The CPUs' times cannot be read from /proc/stat."

    def _watch(self) -> None:
        hysteresis, told = Hysteresis(), None
        while not self._stopping:
            time.sleep(POLL_SECONDS)
            busy = hysteresis.busy_cpus(self._times.advance())
            self._blind_polls = self._blind_polls + 1 if busy is None else 0
            if busy != told:
                self._control.follow_cpus(told := busy)
