"""The signs of overload that the guard adds up. No I/O.

A busy second proves nothing, for planned traffic has those too. So each sign fills a leaky bucket
(a CUSUM test) that is deep enough for planned bursts. No bucket goes below empty, so earlier
traffic cannot build up credit against a later overload.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

from lowgear_agent.host.cpufreq.usage import Usage
from lowgear_agent.server.planned_load import (
    SATURATED_SHARE,
    SURGE_SECONDS,
    WELL_ABOVE,
    LoadLevel,
    PlannedLoad,
)

LEAST_SECONDS = 0.9  # no burst shorter than this fills a bucket, however large
WORKING_SHARE = 0.5  # of the cores' time; with less, a queue waits for something else


@dataclass
class UsageTotals:
    seconds: float = 0.0
    core_seconds: float = 0.0
    work: float = 0.0
    arrivals: int = 0

    def add(self, usage: Usage) -> None:
        self.seconds += usage.seconds
        self.core_seconds += usage.core_seconds
        self.work += usage.work
        self.arrivals += usage.arrivals or 0


class _Bucket:
    def __init__(self) -> None:
        self.level = 0.0  # 1 is full
        self.totals = UsageTotals()  # from when it was last empty

    @property
    def full(self) -> bool:
        return self.level == 1

    def add(self, share: float, usage: Usage) -> None:
        # A late tick, as after a stall, brings a burst that counts no more than any other.
        most = min(usage.seconds / LEAST_SECONDS, 1 / 3)
        self.level = min(1.0, self.level + min(share, most))
        self.totals.add(usage)
        if self.level <= 0:
            self.level, self.totals = 0.0, UsageTotals()


def queued(usage: Usage, expected: PlannedLoad) -> int:
    """The requests that wait for the CPUs, as far as is known."""
    working = usage.core_seconds >= WORKING_SHARE * expected.cores * usage.seconds
    return (usage.present or 0) if working else 0


class AbovePlan:
    """Signs of more load than a level covers, from arrivals and from work.

    Arrivals show at once, even on a saturated host. Work shows later, but needs no count.
    """

    def __init__(self) -> None:
        self._arrivals, self._work = _Bucket(), _Bucket()

    def add(self, usage: Usage, level: LoadLevel) -> None:
        surplus = (usage.arrivals or 0) - WELL_ABOVE * level.rate * usage.seconds
        self._arrivals.add(surplus / level.arrivals_depth, usage)
        self._work.add((usage.work - level.ceiling * usage.seconds) / level.work_depth, usage)

    def by_arrivals(self, level: LoadLevel, *, backed_up: bool) -> str | None:
        if not self._arrivals.full:
            return None
        # Many requests that bring no work, such as health checks, are no overload. They do
        # dilute the totals for as long as they last, so two signs of recent work also count.
        totals = self._arrivals.totals
        worked = totals.work > level.visible_ceiling * totals.seconds
        if not (worked or backed_up or self._work.level >= 0.5):
            return None
        return (
            f"{totals.arrivals / totals.seconds:.4g} requests a second came for "
            f"{totals.seconds:.1f} s, where the plan covers {level.rate:.4g}"
        )

    def by_work(self, level: LoadLevel) -> str | None:
        if not self._work.full:
            return None
        totals = self._work.totals
        return (
            f"the server did {totals.work / totals.seconds:.4g} gigacycles a second for "
            f"{totals.seconds:.1f} s, where the plan covers {level.load:.4g}"
        )


class Saturation:
    """More than the busy speed can serve, however much the plan claims to cover."""

    def __init__(self, least_seconds: float) -> None:
        self._least_seconds = least_seconds
        self._surge, self._queue, self._busy = _Bucket(), _Bucket(), _Bucket()
        self._recent: deque[tuple[float, int]] = deque()  # each tick's end, and its arrivals
        self._now = 0.0
        self._arrivals = self._waiting = 0

    def add(self, usage: Usage, expected: PlannedLoad) -> None:
        self._slide_window(usage)
        self._waiting = queued(usage, expected)
        # Requests of the planned size would leave all of this waiting. Cheap ones leave none.
        unserved = expected.surge - expected.service_rate * SURGE_SECONDS
        surging = self._arrivals > expected.surge and self._waiting > unserved / 2
        self._surge.add(1 if surging and expected.bursty else -1, usage)
        self._queue.add(1 if self._waiting > expected.long_queue else -1, usage)
        beyond = usage.core_seconds / expected.cores - SATURATED_SHARE * usage.seconds
        lasting = max(self._least_seconds, expected.lasting_seconds)
        self._busy.add(beyond / (1 - SATURATED_SHARE) / lasting, usage)

    def reason(self, expected: PlannedLoad) -> str | None:
        serves = f"the planned speed serves {expected.service_rate:.4g} a second"
        if self._surge.full:
            return f"{self._arrivals} requests came within {SURGE_SECONDS:g} s, and {serves}"
        if self._queue.full:
            return f"{self._waiting} requests were in progress at once, and {serves}"
        if self._busy.full and not expected.is_kept_full:
            return f"every core was busy for {self._busy.totals.seconds:.0f} s"
        return None

    def _slide_window(self, usage: Usage) -> None:
        self._now += usage.seconds
        if usage.arrivals:
            self._recent.append((self._now, usage.arrivals))
            self._arrivals += usage.arrivals
        while self._recent and self._recent[0][0] <= self._now - SURGE_SECONDS:
            self._arrivals -= self._recent.popleft()[1]
