"""The overload guard: decides, without I/O, whether load has stayed well above the plan.

A busy second proves nothing, for planned traffic has those too. So the guard adds up evidence
in two leaky buckets (CUSUM tests), each deep enough that planned bursts do not fill it:

- Arrivals above the plan. They show at once, even on a saturated host that cannot do more work.
- Work above the plan. It is slower and noisier, but it needs no count and sees larger requests.
"""

from __future__ import annotations

from dataclasses import dataclass

from lowgear_agent.speed.gearbox import Usage

WELL_ABOVE = 1.44  # 1 / ln 2, the level that best tells a doubled rate from the planned one
ARRIVALS_DEPTH = 45  # requests
WORK_EVIDENCE = 16  # planned traffic fills the work bucket once in e^16 chances, if...
DISPERSION = 5  # ...the SCVs of its gaps and of its sizes add up to no more than this
LEAST_SECONDS = 0.9  # no burst shorter than this fills a bucket, however large
QUIET_SHARE = 0.1  # of capacity: less than this is never overload, even on an unused server
CALM_SECONDS = 5.0
CALM_REQUESTS = 100


@dataclass(frozen=True)
class Expected:
    """The load that a plan covers. Work is in gigacycles, and time in seconds."""

    load: float
    request_work: float
    capacity: float  # at the busy speed

    @classmethod
    def of(
        cls, *, load: float, rate: float, threshold: float, speed: float, cores: int
    ) -> Expected:
        # An unused server is not told how large requests are. They fit well within the threshold.
        request_work = load / rate if load and rate else speed * (threshold or 1) / 10
        capacity = speed * cores
        return cls(max(load, QUIET_SHARE * capacity), request_work, capacity)

    @property
    def rate(self) -> float:
        return self.load / self.request_work

    @property
    def ceiling(self) -> float:
        """The load that is well above plan. It has to be one that the host can show."""
        return max(1.01 * self.load, min(WELL_ABOVE * self.load, (self.load + self.capacity) / 2))

    @property
    def work_depth(self) -> float:
        margin = self.ceiling / self.load - 1
        return WORK_EVIDENCE * DISPERSION * self.request_work / (2 * margin)


@dataclass
class _Tally:
    seconds: float = 0.0
    work: float = 0.0
    arrivals: int = 0

    def add(self, usage: Usage) -> None:
        self.seconds += usage.seconds
        self.work += usage.work
        self.arrivals += usage.arrivals or 0


@dataclass
class _Bucket(_Tally):
    """Its tally runs from when it was last empty."""

    level: float = 0.0  # 1 is full

    def pour(self, share: float, usage: Usage) -> None:
        # A late tick, as after a stall, brings a burst that counts no more than any other.
        most = min(usage.seconds / LEAST_SECONDS, 1 / 3)
        self.level = min(1.0, self.level + min(share, most))
        self.add(usage)
        if self.level <= 0:
            self.level = self.seconds = self.work = self.arrivals = 0


class Guard:
    def __init__(self, *, arrivals_only: bool = False) -> None:
        self.reason: str | None = None  # why it holds full speed, while it does
        self._arrivals_only = arrivals_only
        self._arrivals, self._work = _Bucket(), _Bucket()
        self._window = _Tally()
        self._by_arrivals = False

    def observe(self, usage: Usage, expected: Expected) -> None:
        if self.reason is None:
            self.reason = self._overload(usage, expected)
        elif self._has_calmed(usage, expected):
            self.reason = None
            self._arrivals, self._work = _Bucket(), _Bucket()

    def _overload(self, usage: Usage, expected: Expected) -> str | None:
        arrivals, work = self._arrivals, self._work
        surplus = (usage.arrivals or 0) - WELL_ABOVE * expected.rate * usage.seconds
        arrivals.pour(surplus / ARRIVALS_DEPTH, usage)
        work.pour((usage.work - expected.ceiling * usage.seconds) / expected.work_depth, usage)
        # Many requests that bring no work, such as health checks, are no overload.
        worked = arrivals.work > expected.ceiling * arrivals.seconds
        self._by_arrivals = arrivals.level == 1 and worked
        if self._by_arrivals:
            return (
                f"{arrivals.arrivals / arrivals.seconds:.4g} requests a second came for "
                f"{arrivals.seconds:.1f} s, where the plan covers {expected.rate:.4g}"
            )
        if work.level == 1 and not self._arrivals_only:
            return (
                f"the server did {work.work / work.seconds:.4g} gigacycles a second for "
                f"{work.seconds:.1f} s, where the plan covers {expected.load:.4g}"
            )
        return None

    def _has_calmed(self, usage: Usage, expected: Expected) -> bool:
        """Judge a window at a time. If arrivals set the guard off, their return is enough."""
        window = self._window
        window.add(usage)
        if window.seconds < max(CALM_SECONDS, CALM_REQUESTS / expected.rate):
            return False
        self._window = _Tally()
        load = window.work  # at full speed all of it shows
        if self._by_arrivals and usage.arrivals is not None:
            load = min(load, window.arrivals * expected.request_work)
        return load <= expected.ceiling * window.seconds
