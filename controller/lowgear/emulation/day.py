"""A compressed day of recorded rates, and its requests, which are those of `lowgear replay`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lowgear.emulation.load import Request
from lowgear.fleet.gears import Gears
from lowgear.fleet.model import Fleet
from lowgear.fleet.rates import Rates
from lowgear.gears.replay.by_request import rate_followers
from lowgear.simulation.traffic.sources import in_time_order


@dataclass(frozen=True)
class Day:
    """It is as long as its rates, which need not be 24 hours."""

    rates: Rates
    compression: float
    seed: int
    repeats: bool = False  # until it is stopped

    @property
    def length(self) -> float:
        """In the requests' own seconds."""
        return self.rates.duration / self.compression

    def requests(self, fleet: Fleet, gears: Gears, start: float) -> Iterator[Request]:
        seeds = itertools.count(self.seed) if self.repeats else [self.seed]
        rows = (
            (start + lap * self.length + time, work, application)
            for lap, seed in enumerate(seeds)
            for time, work, application in self._once(fleet, gears, seed)
        )
        return (Request(number, *row) for number, row in enumerate(rows))

    def rates_until(self, seconds: float) -> Rates:
        """Those of so many of the day's seconds, through as many repeats as that takes."""
        rates = self.rates
        laps = math.ceil(seconds / rates.duration)
        starts = np.concatenate([rates.edges[:-1] + lap * rates.duration for lap in range(laps)])
        rows = int(starts.searchsorted(seconds))
        return replace(
            rates,
            edges=np.append(starts[:rows], seconds),
            by_application={
                n: np.tile(own, laps)[:rows] for n, own in rates.by_application.items()
            },
        )

    def _once(self, fleet: Fleet, gears: Gears, seed: int) -> Iterator[tuple[float, float, str]]:
        rates = self.rates.compressed(self.compression)
        applications = {application.name: application for application in fleet.applications}
        names: list[str] = []
        sources = []
        for index, gear_set in enumerate(gears.sets):
            names += gear_set.applications
            own = [applications[name] for name in gear_set.applications]
            sources += rate_followers(own, rates, (seed, index))
        for second in range(1, math.ceil(rates.duration) + 1):
            until = min(second, rates.duration)
            block = in_time_order([source.until(until) for source in sources])
            for time, work, application in zip(*block, strict=True):
                yield float(time), float(work), names[application]
