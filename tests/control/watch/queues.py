"""A simulated server with one worker, as the rule for missed objectives sees it.

With one worker, late requests come in longer bursts than with any more.
"""

import math
from dataclasses import dataclass

import numpy as np

from lowgear.control.agents.late_counts import Tally
from lowgear.control.revisions.objectives import WatchedObjective, slice_seconds
from lowgear.control.watch.lateness import Lateness

REPORT_SECONDS = 1.0


@dataclass(frozen=True)
class Queue:
    rate: float
    utilisation: float
    scv: float  # of the lognormal sizes
    violation: float

    def __str__(self):
        return (
            f"{self.rate:g} a second, {self.utilisation:.0%} busy, SCV {self.scv:g}, "
            f"{self.violation:.0%} allowed"
        )

    def reports(self, times_the_limit, seconds, seed):
        """The objective of which that multiple is late, and the counts of each second."""
        rng, count = np.random.default_rng(seed), int(self.rate * seconds)
        arrivals = np.cumsum(rng.exponential(1 / self.rate, count))
        sigma = math.sqrt(math.log(1 + self.scv))
        sizes = rng.lognormal(math.log(self.utilisation / self.rate) - sigma**2 / 2, sigma, count)
        done = np.cumsum(sizes)
        ends = done + np.maximum.accumulate(arrivals - (done - sizes))  # Lindley's recursion
        threshold = float(np.quantile(ends - arrivals, 1 - times_the_limit * self.violation))
        second = (ends / REPORT_SECONDS).astype(int)
        late = np.bincount(second, ends - arrivals >= threshold).astype(int)
        length = slice_seconds(threshold, self.utilisation)
        objective = WatchedObjective(threshold, self.violation, self.violation, length, frozenset())
        return objective, list(map(Tally, np.bincount(second).tolist(), late.tolist()))

    def seconds_to_alarms(self, times_the_limit, seconds, seed=0):
        """The rule begins afresh after each."""
        objective, reports = self.reports(times_the_limit, seconds, seed)
        found, began, record = [], 0.0, Lateness(objective, 60, 0.0)
        for number, tally in enumerate(reports, 1):
            now = number * REPORT_SECONDS
            record.advance(tally, now, at_full_speed=False)
            if record.holds_full_speed:
                found.append(now - began)
                began, record = now, Lateness(objective, 60, now)
        return found
