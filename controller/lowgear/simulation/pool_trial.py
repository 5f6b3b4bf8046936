"""Servers behind least-requests balancers, simulated together at one setting."""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass

import numpy as np

from lowgear.fleet.model import Application, Floats
from lowgear.simulation.balancing.pool import LeastRequestsPool, PoolSetup
from lowgear.simulation.traffic.sources import BLOCK, ROUTES, Seed, generator, whole_source


@dataclass(frozen=True)
class PoolResult:
    tallies: Floats  # by pair, batch and column, as in `Tallies.counts`
    energy: Floats  # by server; above idle
    work: Floats  # by server


@dataclass(frozen=True, eq=False)
class PoolTrial:
    """One replication. It starts empty, with its own order of first ties."""

    setup: PoolSetup
    applications: Sequence[Application]
    thresholds: Floats  # a row for each pair
    batches: int
    batch_length: float
    warm_up: float  # the time before the first batch, which is not counted
    seed: Seed
    place: int  # replications cover different stretches of time, where traces meet differently

    @property
    def cost(self) -> float:
        return (self.warm_up + self.batches * self.batch_length) * self._rate

    @property
    def _rate(self) -> float:
        return sum(application.rate for application in self.applications)

    def run(self, abandoned: threading.Event | None = None) -> PoolResult:
        # Uncounted batches follow the counted ones, and lead round to the first again. They take
        # the warm-up, and the traffic that goes on until the last counted request is done or late.
        rounds = self.batches * (1 + math.ceil(self.warm_up / self.batch_length / self.batches))
        begin = (self.place + 1) * rounds * self.batch_length
        end = begin + self.batches * self.batch_length
        longest = np.max(self.thresholds, initial=0.0, where=np.isfinite(self.thresholds))
        seed = (*self.seed, self.place)
        rng = generator(seed, len(self.applications), ROUTES)
        pool = LeastRequestsPool(self.setup, self.thresholds, rounds, self.batch_length, rng)
        sources = [
            whole_source(application, (*seed, index), begin - self.warm_up)
            for index, application in enumerate(self.applications)
        ]
        block = max(BLOCK, 50 * len(self.setup.servers), 1_000 * len(sources))

        def serve(start: float, stop: float) -> Floats:
            blocks = math.ceil((stop - start) * self._rate / block)
            for until in np.linspace(start, stop, blocks + 1)[1:]:
                if abandoned and abandoned.is_set():
                    raise CancelledError
                pool.serve([source.until(until) for source in sources], until)
            return np.array([pool.energy, pool.work])

        warm = serve(begin - self.warm_up, begin)
        energy, work = serve(begin, end) - warm
        serve(end, end + min(float(longest), self.warm_up))
        pool.drain()
        return PoolResult(pool.tallies[:, : self.batches].copy(), energy, work)
