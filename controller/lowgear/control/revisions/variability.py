"""How far traffic strays from its mean while it is still the traffic that was planned for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lowgear.fleet.model import Application, Trace

_MOST_WINDOWS = 200_000


class Swing(NamedTuple):
    """Multiples of the mean."""

    low: float = 1.0
    high: float = 1.0


def swing(application: Application, window: float) -> Swing:
    """A trace's quietest and busiest window, by requests or by work.

    Traffic from distributions has no such stretches, only noise, which those who judge it
    allow for.
    """
    trace = application.traffic
    if not isinstance(trace, Trace):
        return Swing()
    # A window that holds only a few requests would make a burst of each one.
    window = max(window, 20 / application.rate, trace.period / _MOST_WINDOWS)
    if window >= trace.period:
        return Swing()
    starts = np.arange(0, trace.period, window / 4)
    passes, ends = np.divmod(starts + window, trace.period)
    first, last = np.searchsorted(trace.times, starts), np.searchsorted(trace.times, ends)
    done = np.concatenate([[0.0], np.cumsum(trace.works)])
    requests = last - first + passes * len(trace.times)
    work = done[last] - done[first] + passes * done[-1]
    multiples = np.concatenate([requests / application.rate, work / application.load]) / window
    return Swing(min(1.0, float(multiples.min())), max(1.0, float(multiples.max())))


def lead(application: Application) -> float:
    """The most time by which any stretch of a trace gets ahead of its mean, by requests or work."""
    trace = application.traffic
    if not isinstance(trace, Trace):
        return 0.0
    leads = []
    for amounts in (np.ones(len(trace.times)), trace.works):
        worth = amounts * (trace.period / amounts.sum())  # the time that each takes at the mean
        ahead = np.cumsum(worth) - trace.times
        # The trace repeats, so its lowest point always comes before some highest one.
        leads.append(ahead.max() - (ahead - worth).min())
    return float(max(leads))
