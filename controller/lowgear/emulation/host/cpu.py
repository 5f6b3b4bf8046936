"""An emulated processor: shares its cores equally, and meters its energy. No I/O, no clock."""

from __future__ import annotations

import heapq
import itertools
import math
from collections import deque
from dataclasses import astuple, dataclass
from operator import sub
from typing import Generic, Literal, TypeVar

from lowgear.fleet.model import PowerTable, Server

Job = TypeVar("Job")
PowerState = Literal["awake", "asleep", "waking"]


@dataclass(frozen=True)
class CpuUsage:
    """What a processor did over some time."""

    time: float
    energy: float
    busy: float  # time, weighted by the share of cores that were busy
    work: float  # per core
    asleep: float  # time
    wakes: int

    def since(self, earlier: CpuUsage) -> CpuUsage:
        return CpuUsage(*map(sub, astuple(self), astuple(earlier)))


class EmulatedCpu(Generic[Job]):
    """Processor sharing in virtual time. Only `run` and `run_events` move its `time` on.

    Requests beyond the server's workers wait in order of arrival. One that starts `asleep` is only
    counted so: it draws its sleeping power until its first request, which wakes it at once.
    """

    def __init__(self, server: Server, speed: float, time: float, asleep: bool = False) -> None:
        self.time = time
        self.state: PowerState = "awake"
        self._server = server
        self._idle_power, self._active_power = server.idle_power, server.active_power
        self._asleep = asleep
        self._served = 0.0  # the work that a request present from the start would have received
        self._jobs: list[tuple[float, int, Job]] = []  # those that have a worker
        self._waiting: deque[tuple[float, Job]] = deque()
        self._order = itertools.count()
        self._rises: list[tuple[float, float]] = []  # (when, speed), ascending in both
        self._energy = self._busy = self._work = self._slept = 0.0
        self._wakes = 0
        self._run_at(speed)

    @property
    def present(self) -> int:
        return len(self._jobs) + len(self._waiting)

    @property
    def usage(self) -> CpuUsage:
        return CpuUsage(self.time, self._energy, self._busy, self._work, self._slept, self._wakes)

    def ask(self, speed: float) -> None:
        """Change speed: a fall at once, a rise after the server's switching delay."""
        self._rises = [(when, min(pending, speed)) for when, pending in self._rises]
        if speed > self._speed:
            self._rises.append((self.time + self._server.switch_delay, speed))
        else:
            self._run_at(speed)

    def enter(self, state: PowerState) -> None:
        """Really sleep, start to wake, or be awake again. Requests that are present are lost."""
        self._jobs.clear()
        self._waiting.clear()
        self._wakes += state == "waking"
        self.state = state

    def admit(self, work: float, job: Job) -> None:
        self._asleep = False
        if len(self._jobs) == self._server.workers:
            self._waiting.append((work, job))
        else:
            heapq.heappush(self._jobs, (self._served + work, next(self._order), job))

    def run_events(self, until: float) -> list[Job]:
        """Return the jobs that end by `until`. Time stops at the last event, not at `until`."""
        finished: list[Job] = []
        while True:
            rise = self._rises[0][0] if self._rises else math.inf
            end = self._next_end()
            if min(rise, end) > until:
                return finished
            self._pass_time(min(rise, end))
            if rise <= end:
                self._run_at(self._rises.pop(0)[1])
            else:
                finished.append(heapq.heappop(self._jobs)[2])
                if self._waiting:
                    self.admit(*self._waiting.popleft())

    def run(self, until: float) -> list[Job]:
        finished = self.run_events(until)
        self._pass_time(until)
        return finished

    def _run_at(self, speed: float) -> None:
        self._speed = speed
        self._loaded_power = float(self._server.loaded_power(speed))

    def _work_rate(self) -> float:
        return self._speed * min(1.0, self._server.cores / len(self._jobs))

    def _next_end(self) -> float:
        if not self._jobs:
            return math.inf
        return self.time + max(0.0, self._jobs[0][0] - self._served) / self._work_rate()

    def _pass_time(self, until: float) -> None:
        span, self.time = until - self.time, until
        busy = min(1.0, len(self._jobs) / self._server.cores)
        if self._jobs:
            self._served += span * self._work_rate()
        self._busy += span * busy
        self._work += span * busy * self._speed
        self._slept += span * (self._asleep or self.state == "asleep")
        self._energy += span * self._power(busy)

    def _power(self, busy: float) -> float:
        if busy:
            return self._active_power + busy * (self._loaded_power - self._active_power)
        if self.state == "waking" and self._server.sleep:
            return self._server.sleep.wake_power
        if self._asleep or self.state == "asleep":
            return self._server.unused_power
        if isinstance(self._server.power, PowerTable):
            return self._idle_power
        # A formula has no idle state: an idle core saves power only once it is slowed down.
        return self._idle_power + (self._loaded_power - self._idle_power) / self._server.cores
