"""Requests that come at recorded rates."""

from __future__ import annotations

from bisect import bisect_right

import numpy as np

from lowgear.fleet.model import Application, Floats
from lowgear.simulation.traffic.sources import Seed, whole_source


class RateFollower:
    """An application's own requests, on a clock that runs as fast as the recorded rate.

    That keeps their sizes and burstiness, and no request depends on a later row.
    """

    def __init__(self, application: Application, edges: Floats, rates: Floats, seed: Seed) -> None:
        self._source = whole_source(application, seed)
        self._edges, self._paces = edges.tolist(), (rates / application.rate).tolist()
        self._now = self._clock = 0.0

    def until(self, time: float) -> tuple[Floats, Floats]:
        parts = [(np.empty(0), np.empty(0))]
        while self._now < time:
            row = bisect_right(self._edges, self._now) - 1
            stop, pace = min(time, self._edges[row + 1]), self._paces[row]
            if pace:
                clock = self._clock + pace * (stop - self._now)
                times, works = self._source.until(clock)
                times = (times - self._clock) / pace + self._now
                # Rounding must not carry a request out of its row.
                parts.append((times.clip(self._now, np.nextafter(stop, 0), out=times), works))
                self._clock = clock
            self._now = stop
        if len(parts) <= 2:
            return parts[-1]
        times, works = map(np.concatenate, zip(*parts, strict=True))
        return times, works
