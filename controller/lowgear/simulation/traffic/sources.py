"""Seeded streams of requests.

Each purpose draws from its own generator, so a stream is the same however it is cut into blocks.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import count
from typing import Protocol

import numpy as np

from lowgear.fleet.model import Application, Distribution, Fleet, Floats, Ints, Trace
from lowgear.simulation.jit import compiled

Seed = tuple[int, ...]
BLOCK = 1 << 16  # requests: enough to hide Python's overhead, few enough to stay in the cache
GAPS, WORKS, ROUTES, OFFSETS = range(4)


def generator(seed: Seed, *purpose: int) -> np.random.Generator:
    sequence = np.random.SeedSequence(seed[0], spawn_key=(*seed[1:], *purpose))
    return np.random.Generator(np.random.SFC64(sequence))


def sampler(distribution: Distribution, rng: np.random.Generator) -> Callable[[int], Floats]:
    mean, scv = distribution.mean, distribution.scv
    if scv == 0:
        return lambda size: np.full(size, float(mean))
    if distribution.kind == "exponential":
        return lambda size: rng.exponential(mean, size)
    if distribution.kind == "gamma":
        return lambda size: rng.gamma(1 / scv, mean * scv, size)
    variance = math.log1p(scv)  # of the logarithm
    mu, sigma = math.log(mean) - variance / 2, math.sqrt(variance)

    def lognormal(size: int) -> Floats:
        """Like `rng.lognormal`, but it takes the exponentials of a whole array at once."""
        values = rng.standard_normal(size)
        values *= sigma
        values += mu
        return np.exp(values, out=values)

    return lognormal


class Source(Protocol):
    def until(self, time: float) -> tuple[Floats, Floats]:
        """The arrival times and the works of the requests not yet given that precede `time`."""


class RenewalSource:
    def __init__(
        self,
        gaps: Callable[[int], Floats],
        rate: float,
        work: Distribution,
        seed: Seed,
        start: float = 0.0,
    ) -> None:
        self._gaps, self._rate = gaps, rate
        self._works = sampler(work, generator(seed, WORKS))
        self._ahead = np.empty(0)
        self._last = start

    def until(self, time: float) -> tuple[Floats, Floats]:
        parts = [self._ahead]
        while self._last < time:
            expected = (time - self._last) * self._rate
            gaps = self._gaps(int(expected + 2 * math.sqrt(expected)) + 16)
            self._last = _accumulate(gaps, self._last)
            parts.append(gaps)
        times = np.concatenate(parts)
        cut = int(np.searchsorted(times, time))
        self._ahead = times[cut:]
        return times[:cut], self._works(cut)


@compiled
def _accumulate(gaps: Floats, time: float) -> float:
    """Overwrite gaps with arrival times, and return the last. NumPy's cumsum is slower."""
    for index in range(len(gaps)):
        time += gaps[index]
        gaps[index] = time
    return time


class TraceSource:
    """A trace replayed round and round, of which `skips` says how far apart the kept ones lie."""

    def __init__(
        self, trace: Trace, skips: Callable[[int], Ints], share: float, start: float = 0.0
    ) -> None:
        self._trace, self._skips, self._share = trace, skips, share
        self._ahead = np.empty(0, np.int64)
        self._last = self._count_before(start) - 1

    def until(self, time: float) -> tuple[Floats, Floats]:
        trace, length = self._trace, len(self._trace.times)
        end = self._count_before(time)
        parts = [self._ahead]
        while self._last < end:
            skips = self._skips(int((end - self._last) * self._share) + 16)
            parts.append(self._last + np.cumsum(skips))
            self._last = int(parts[-1][-1])
        positions = np.concatenate(parts)
        cut = int(np.searchsorted(positions, end))
        self._ahead = positions[cut:]
        lap, index = np.divmod(positions[:cut], length)
        # Rounding must not carry a request past the block that it belongs to.
        times = np.minimum(trace.times[index] + lap * trace.period, np.nextafter(time, 0))
        return times, trace.works[index]

    def _count_before(self, time: float) -> int:
        laps, rest = divmod(time, self._trace.period)
        return int(laps) * len(self._trace.times) + int(np.searchsorted(self._trace.times, rest))


def whole_source(application: Application, seed: Seed, start: float = 0.0) -> Source:
    """All of an application's requests from the time `start`."""
    traffic = application.traffic
    if isinstance(traffic, Trace):
        return TraceSource(traffic, lambda size: np.ones(size, np.int64), 1.0, start)
    gaps = sampler(traffic.interarrival, generator(seed, GAPS))
    return RenewalSource(gaps, application.rate, traffic.work, seed, start)


def fleet_sources(fleet: Fleet, seed: Seed) -> list[Source]:
    return [whole_source(app, (*seed, index)) for index, app in enumerate(fleet.applications)]


def in_time_order(blocks: list[tuple[Floats, Floats]]) -> tuple[Floats, Floats, Ints]:
    """Merge one block from each application into times, works and application indexes."""
    if len(blocks) == 1:
        return *blocks[0], np.zeros(len(blocks[0][0]), np.int64)
    times = np.concatenate([times for times, _ in blocks])
    works = np.concatenate([works for _, works in blocks])
    applications = np.repeat(np.arange(len(blocks)), [len(times) for times, _ in blocks])
    order = np.argsort(times, kind="stable")
    return times[order], works[order], applications[order]


def request_stream(fleet: Fleet, seed: int) -> Iterator[tuple[Floats, Floats, Ints]]:
    """Endless blocks of the requests with which `simulate` starts for that seed."""
    sources = fleet_sources(fleet, (seed, 0))
    length = BLOCK / sum(application.rate for application in fleet.applications)
    for block in count(1):
        yield in_time_order([source.until(block * length) for source in sources])
