"""Works out a server's busy time and work from its count of requests. No I/O, no clock."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from lowgear_agent.host.cpufreq.policy import KHZ_PER_GHZ
from lowgear_agent.host.cpufreq.setters import SpeedSetter


@dataclass(frozen=True)
class Usage:
    """What a server did in a stretch of time."""

    seconds: float
    core_seconds: float
    work: float  # gigacycles
    arrivals: int | None  # None without a count of requests
    present: int | None = None  # the requests in progress at its end; None likewise
    clock: float = 0.0  # the gigacycles of one core, busy or not


class UsageMeter:
    """Takes each request in progress to keep one core busy, at the first policy's speed."""

    def __init__(self, now: float) -> None:
        self.setters: Sequence[SpeedSetter] = ()
        self.cores = 1
        self.arrivals = 0
        self._since = self._until = now
        self._core_seconds = self._kilocycles = self._clock = 0.0

    def advance(self, now: float, count: int | None) -> None:
        """Add the time up to `now`. Call it just before the count or the speed changes."""
        if now <= self._until:
            return
        if self.setters:
            seconds, khz = now - self._until, self.setters[0].khz or 0
            self._clock += seconds * khz
            if count:
                core_seconds = (count if count < self.cores else self.cores) * seconds
                self._core_seconds += core_seconds
                self._kilocycles += core_seconds * khz
        self._until = now

    def take(self, now: float, count: int | None) -> Usage:
        """The usage since the last call."""
        self.advance(now, count)
        work, clock = self._kilocycles / KHZ_PER_GHZ, self._clock / KHZ_PER_GHZ
        seconds = self._until - self._since
        usage = Usage(seconds, self._core_seconds, work, self.arrivals, count, clock)
        self._since = self._until
        self._core_seconds = self._kilocycles = self._clock = self.arrivals = 0
        return usage
