"""The load that a plan covers, and how far beyond it the guard's limits lie.

Work is in gigacycles, and time in seconds.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from lowgear_proto.v1 import agent_pb2 as pb

WELL_ABOVE = 1.44  # 1 / ln 2, the level that best tells a doubled rate from the planned one
ARRIVALS_DEPTH = 45  # the surplus requests that fill a bucket; see overload_signs.py
WORK_EVIDENCE = 16  # planned traffic fills the work bucket once in e^16 chances, if...
DISPERSION = 5  # ...the SCVs of its gaps and of its sizes add up to no more than this
QUIET_SHARE = 0.1  # of capacity: less than this is never overload, even on an unused server
SATURATED_SHARE = 0.95  # of the cores' time; the kernel's accounting loses a little
KEPT_FULL_SHARE = 0.92  # of capacity; planned traffic above it strays over that share for long

# A planned burst may saturate a host. These lie beyond what the bursts of two real traces do
# to a server that is planned for them, which benchmarks/guard.py checks.
LONG_QUEUE_THRESHOLDS, LONG_QUEUE_REQUESTS = 5, 80
LASTING_THRESHOLDS, LASTING_REQUESTS = 60, 800
STEADY_LASTING_REQUESTS = 2000  # a plan for steady traffic may keep its server much fuller
SURGE_SECONDS = 30.0
LEAST_SURGE, MOST_SURGE = 1.25, 1.5  # multiples of capacity


@dataclass(frozen=True)
class LoadLevel:
    """A load that planned traffic keeps to, but for noise and for bursts of a known size."""

    load: float
    request_work: float
    capacity: float  # at the busy speed
    burst_work: float = 0.0

    @cached_property
    def rate(self) -> float:
        return self.load / self.request_work

    @cached_property
    def ceiling(self) -> float:
        """The load that is well above plan: below capacity if possible, so that it can be seen."""
        return max(1.01 * self.load, min(WELL_ABOVE * self.load, (self.load + self.capacity) / 2))

    @cached_property
    def visible_ceiling(self) -> float:
        """A saturated host is above this one, whatever the plan."""
        return min(self.ceiling, SATURATED_SHARE * self.capacity)

    @cached_property
    def arrivals_depth(self) -> float:
        return ARRIVALS_DEPTH + self.burst_work / self.request_work

    @cached_property
    def work_depth(self) -> float:
        margin = self.ceiling / self.load - 1
        return WORK_EVIDENCE * DISPERSION * self.request_work / (2 * margin) + self.burst_work


@dataclass(frozen=True)
class PlannedLoad:
    peak: LoadLevel
    mean: LoadLevel | None  # only of a trace, and only if the controller tells it
    cores: int
    threshold: float
    # Least requests may send the server this multiple of its load, just for running at full speed.
    attraction: float = 1.0
    # Least requests refills a server as it empties, so a sound plan may keep it all but full.
    is_kept_full: bool = False

    @classmethod
    def of(cls, plan: pb.SpeedAssignment, speed: float) -> PlannedLoad:
        """`speed` is the plan's busy speed as it will be set, in GHz."""
        load, rate, mean_load = plan.planned_load, plan.planned_rate, plan.mean_load
        threshold, capacity = plan.threshold_seconds or 1, speed * plan.cores
        quiet = QUIET_SHARE * capacity
        # An unused server is not told how large requests are. They fit well within the threshold.
        request_work = load / rate if load and rate else speed * threshold / 10
        mean = None
        if 0 < mean_load < load and plan.mean_rate:
            burst_work = mean_load * plan.burst_seconds
            mean = LoadLevel(
                max(mean_load, quiet), mean_load / plan.mean_rate, capacity, burst_work
            )
        peak = LoadLevel(max(load, quiet), request_work, capacity)
        attraction = plan.full_speed / min(plan.ladder, default=speed) if plan.least_requests else 1
        is_kept_full = plan.least_requests and KEPT_FULL_SHARE <= (mean or peak).load / capacity < 1
        return cls(peak, mean, plan.cores, threshold, attraction, is_kept_full)

    @cached_property
    def capacity(self) -> float:
        return self.peak.capacity

    @cached_property
    def bursty(self) -> bool:
        """Whether the peak is only a burst's, and so says little about what can last."""
        return self.mean is not None or self.peak.load >= self.capacity

    @cached_property
    def service_rate(self) -> float:
        """The requests a second that the busy speed can serve."""
        return self.capacity / (self.mean or self.peak).request_work

    @cached_property
    def late_queue(self) -> float:
        """With more requests than this present, one of the usual size is late."""
        return self.cores + max(ARRIVALS_DEPTH, self.threshold * self.service_rate)

    @cached_property
    def long_queue(self) -> float:
        in_time = self.threshold * self.service_rate
        return self.cores + max(LONG_QUEUE_REQUESTS, LONG_QUEUE_THRESHOLDS * in_time)

    @cached_property
    def lasting_seconds(self) -> float:
        """Longer than planned traffic keeps every core busy."""
        requests = LASTING_REQUESTS if self.bursty else STEADY_LASTING_REQUESTS
        return max(LASTING_THRESHOLDS * self.threshold, requests / self.service_rate)

    @cached_property
    def surge(self) -> float:
        """Too many arrivals for SURGE_SECONDS. A longer threshold lets more of them wait."""
        multiple = min(max(LEAST_SURGE, 1 + 1.5 * self.threshold / SURGE_SECONDS), MOST_SURGE)
        return max(ARRIVALS_DEPTH, multiple * self.service_rate * SURGE_SECONDS)
