"""The overload guard: decides, without I/O, when to go to full speed and when to come back."""

from __future__ import annotations

import math

from lowgear_agent.host.cpufreq.usage import Usage
from lowgear_agent.server.overload_signs import AbovePlan, Saturation, UsageTotals, queued
from lowgear_agent.server.planned_load import SATURATED_SHARE, PlannedLoad

LEAST_SATURATED_SECONDS = 10.0
LEAST_SATURATED_SECONDS_ON_ARRIVALS = 120.0  # the operator has said that busy time misleads here
RECOVERY_SECONDS = 5.0
RECOVERY_REQUESTS = 100
RECOVERED_SHARE = 0.8  # of capacity: an overload is unlikely to dip this low for a whole window
FIRST_TRIAL_SECONDS, LAST_TRIAL_SECONDS = 10.0, 640.0


class _Trials:
    """When to try the planned speed again under least requests.

    Full speed draws more requests, so a high load may be the guard's own doing, and only slowing
    down can tell. Each trial that fails doubles the wait for the next.
    """

    def __init__(self) -> None:
        self._wait = FIRST_TRIAL_SECONDS
        self._seconds = math.inf  # since the guard last tripped or let go

    @property
    def due(self) -> bool:
        return self._seconds >= self._wait

    def add(self, seconds: float) -> None:
        self._seconds += seconds

    def note_trip(self) -> None:
        failed = self._seconds < LAST_TRIAL_SECONDS
        self._wait = min(2 * self._wait, LAST_TRIAL_SECONDS) if failed else FIRST_TRIAL_SECONDS
        self._seconds = 0.0

    def note_release(self) -> None:
        self._seconds = 0.0


class Guard:
    reason: str | None  # why it holds full speed, while it does

    def __init__(self, *, arrivals_only: bool = False) -> None:
        self._arrivals_only = arrivals_only
        self._trials = _Trials()
        self._reset()

    def observe(self, usage: Usage, expected: PlannedLoad) -> None:
        self._trials.add(usage.seconds)
        if self.reason is None:
            self.reason = self._overload(usage, expected)
            if self.reason:
                self._trials.note_trip()
        elif self._is_back_to_normal(usage, expected):
            self._trials.note_release()
            self._reset()

    def _reset(self) -> None:
        self.reason = None
        self._above_peak, self._above_mean = AbovePlan(), AbovePlan()
        self._saturation = Saturation(
            LEAST_SATURATED_SECONDS_ON_ARRIVALS if self._arrivals_only else LEAST_SATURATED_SECONDS
        )
        self._window = UsageTotals()
        self._by_arrivals = self._by_mean = False

    def _overload(self, usage: Usage, expected: PlannedLoad) -> str | None:
        backed_up = queued(usage, expected) > expected.late_queue
        for above, level in ((self._above_peak, expected.peak), (self._above_mean, expected.mean)):
            if level is None:
                continue
            above.add(usage, level)
            by_arrivals = above.by_arrivals(level, backed_up=backed_up)
            by_work = None if self._arrivals_only else above.by_work(level)
            if reason := by_arrivals or by_work:
                self._by_arrivals, self._by_mean = bool(by_arrivals), level is expected.mean
                return reason
        self._saturation.add(usage, expected)
        return self._saturation.reason(expected)

    def _is_back_to_normal(self, usage: Usage, expected: PlannedLoad) -> bool:
        """Judge a window of time at once, against the level of load that tripped the guard."""
        level = expected.mean if self._by_mean and expected.mean else expected.peak
        rate, ceiling = level.rate, level.visible_ceiling
        safe_load = RECOVERED_SHARE * expected.capacity
        if expected.bursty:
            rate, ceiling = min(rate, expected.service_rate / 2), min(ceiling, safe_load)
        window = self._window
        window.add(usage)
        if window.seconds < max(RECOVERY_SECONDS, RECOVERY_REQUESTS / rate):
            return False
        self._window = UsageTotals()
        if queued(usage, expected) > expected.late_queue:
            return False
        load = window.work  # at full speed all of it shows, unless the host is still saturated
        saturated = window.core_seconds > SATURATED_SHARE * expected.cores * window.seconds
        if self._by_arrivals and usage.arrivals is not None:
            load = min(load, window.arrivals * level.request_work)  # arrivals alone may clear it
            saturated = saturated and not self._arrivals_only
        elif self._arrivals_only:
            ceiling = max(ceiling, safe_load)  # work counts here only if it would saturate the host
        if self._trials.due:
            ceiling *= expected.attraction
        return not saturated and load <= ceiling * window.seconds
