"""The overload guard: decides, without I/O, when to go to full speed and when to come back."""

from __future__ import annotations

from lowgear_agent.host.cpufreq.speed_control import Usage
from lowgear_agent.server.evidence import AbovePlan, Saturation, Tally, queued
from lowgear_agent.server.expected import SATURATED_SHARE, PlannedLoad

LEAST_SATURATED_SECONDS = 10.0
LEAST_SATURATED_SECONDS_ON_ARRIVALS = 120.0  # the operator has said that busy time misleads here
CALM_SECONDS = 5.0
CALM_REQUESTS = 100
ROOMY_SHARE = 0.8  # of capacity: one window at this load is unlikely to be a lull in an overload


class Guard:
    reason: str | None  # why it holds full speed, while it does

    def __init__(self, *, arrivals_only: bool = False) -> None:
        self._arrivals_only = arrivals_only
        self._start_afresh()

    def observe(self, usage: Usage, expected: PlannedLoad) -> None:
        if self.reason is None:
            self.reason = self._overload(usage, expected)
        elif self._has_calmed(usage, expected):
            self._start_afresh()

    def _start_afresh(self) -> None:
        self.reason = None
        self._above_peak, self._above_mean = AbovePlan(), AbovePlan()
        self._saturation = Saturation(
            LEAST_SATURATED_SECONDS_ON_ARRIVALS if self._arrivals_only else LEAST_SATURATED_SECONDS
        )
        self._window = Tally()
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

    def _has_calmed(self, usage: Usage, expected: PlannedLoad) -> bool:
        """Judge a window at a time, against the level that set the guard off."""
        level = expected.mean if self._by_mean and expected.mean else expected.peak
        rate, ceiling = level.rate, level.visible_ceiling
        roomy = ROOMY_SHARE * expected.capacity
        if expected.bursty:
            rate, ceiling = min(rate, expected.service_rate / 2), min(ceiling, roomy)
        window = self._window
        window.add(usage)
        if window.seconds < max(CALM_SECONDS, CALM_REQUESTS / rate):
            return False
        self._window = Tally()
        if queued(usage, expected) > expected.late_queue:
            return False
        load = window.work  # at full speed all of it shows, unless the host is still saturated
        saturated = window.core_seconds > SATURATED_SHARE * expected.cores * window.seconds
        if self._by_arrivals and usage.arrivals is not None:
            load = min(load, window.arrivals * level.request_work)  # their return is enough
            saturated = saturated and not self._arrivals_only
        elif self._arrivals_only:
            ceiling = max(ceiling, roomy)  # work counts here only if it would saturate the host
        return not saturated and load <= ceiling * window.seconds
