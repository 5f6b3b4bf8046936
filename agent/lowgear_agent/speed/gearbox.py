"""Where the plan meets the activity: the one object that the daemon and the speed loop share."""

from __future__ import annotations

import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass

from lowgear_agent.speed.dials import Dial
from lowgear_agent.speed.policy import KHZ_PER_GHZ


@dataclass(frozen=True)
class Usage:
    """What a server did in a stretch of time."""

    seconds: float
    core_seconds: float
    work: float  # gigacycles
    arrivals: int | None  # None without a count of requests
    present: int | None = None  # at its end; None likewise


class Gearbox:
    """Hold `lock` to touch a dial directly."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.count: int | None = None
        self._busy_cpus: frozenset[int] | None = None
        self._dials: Sequence[Dial] = ()
        self._cores = 1
        self._since = self._metered = time.monotonic()
        self._core_seconds = self._kilocycles = 0.0
        self._arrivals = 0

    def load(self, dials: Sequence[Dial], gears: Sequence[int], cores: int) -> None:
        """Drive these dials from now on. Gear n is the speed in kHz with n requests present."""
        with self.lock:
            self._meter()
            self._dials, self._cores = dials, cores
            for dial in dials:
                dial.load(gears)
            self._shift()

    def follow_count(self, count: int | None, arrivals: int = 0) -> None:
        """Say how many requests are present, or None when in doubt."""
        with self.lock:
            self._meter()
            self.count = count
            self._arrivals += arrivals
            self._shift()

    def follow_cpus(self, busy: frozenset[int] | None) -> None:
        """Say which CPUs are busy, or None when in doubt."""
        with self.lock:
            self._busy_cpus = busy
            self._shift()

    def take_usage(self) -> Usage:
        """What the count of requests shows since the last call."""
        with self.lock:
            self._meter()
            work = self._kilocycles / KHZ_PER_GHZ
            seconds = self._metered - self._since
            usage = Usage(seconds, self._core_seconds, work, self._arrivals, self.count)
            self._since = self._metered
            self._core_seconds = self._kilocycles = self._arrivals = 0
        return usage

    def _meter(self) -> None:
        now = time.monotonic()
        if (count := self.count) and self._dials:
            core_seconds = (count if count < self._cores else self._cores) * (now - self._metered)
            self._core_seconds += core_seconds
            self._kilocycles += core_seconds * (self._dials[0].khz or 0)
        self._metered = now

    def _shift(self) -> None:
        busy = self._busy_cpus
        for dial in self._dials:
            try:
                dial.follow(self.count if busy is None else len(busy & dial.policy.cpus))
            except OSError:
                continue  # the dial now has no speed, which the next audit finds and repairs
