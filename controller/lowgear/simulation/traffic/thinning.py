"""The requests that one server gets from one application, without drawing everyone else's.

Between two of a server's requests lie some number of the application's gaps. Drawing that
number, then the sum of that many gaps, costs the same whether the share is a half or a millionth.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtr, ndtri

from lowgear.fleet.model import Application, Distribution, Floats, Ints, Trace
from lowgear.simulation.jit import at, compiled
from lowgear.simulation.traffic import sources
from lowgear.simulation.traffic.sources import Seed, Source, generator

# A sum of lognormals has no closed form. Short sums are drawn term by term; longer ones are
# read from a shuffled table of equally likely gaps, whose mean is exact.
LONGEST_DRAWN_SUM = 4
TABLE_SIZE = 1 << 15


@dataclass(frozen=True, eq=False)
class Feed:
    application: Application
    share: float
    spacing: Ints | None = None  # in a sequence: the steps from each of its turns to the next
    balancers: int = 1  # each walks the sequence on its own

    @property
    def rate(self) -> float:
        return self.application.rate * self.share


def thinned_source(feed: Feed, seed: Seed) -> Source:
    arrivals = feed.application.traffic
    if feed.share >= 1:
        return sources.whole_source(feed.application, seed)
    skips = _skips(feed, generator(seed, sources.ROUTES))
    if isinstance(arrivals, Trace):
        return sources.TraceSource(arrivals, skips, feed.share)
    add_up = _gap_sums(arrivals.interarrival, seed)
    return sources.RenewalSource(lambda size: add_up(skips(size)), feed.rate, arrivals.work, seed)


def _skips(feed: Feed, rng: np.random.Generator) -> Callable[[int], Ints]:
    """How many of the application's requests it takes to reach each next one of the feed's."""
    spacing = feed.spacing
    if spacing is None:
        scale = -1 / math.log1p(-feed.share)
        return lambda size: (rng.standard_exponential(size) * scale).astype(np.int64) + 1
    turn = rng.integers(len(spacing), size=feed.balancers)
    left = rng.integers(spacing[turn]) + 1
    return lambda size: _walk(spacing, turn, left, rng, np.empty(size, np.int64))


@compiled
def _walk(spacing: Ints, turn: Ints, left: Ints, rng: np.random.Generator, skips: Ints) -> Ints:
    """Hand requests to random balancers, each `left` steps short of this server's next turn."""
    for index in range(len(skips)):
        balancer, taken = 0, left[0]
        if len(left) > 1:
            taken = 0
            while left[balancer] > 0:
                balancer = int(rng.random() * len(left))
                left[balancer] -= 1
                taken += 1
        skips[index] = taken
        turn[balancer] = (turn[balancer] + 1) % len(spacing)
        left[balancer] = spacing[turn[balancer]]
    return skips


def _gap_sums(gap: Distribution, seed: Seed) -> Callable[[Ints], Floats]:
    rng = generator(seed, sources.GAPS)
    if gap.scv == 0:
        return lambda counts: counts.astype(float) * gap.mean
    if gap.kind != "lognormal":
        return lambda counts: rng.standard_gamma(counts / gap.scv) * (gap.mean * gap.scv)
    gaps, offsets = sources.sampler(gap, rng), generator(seed, sources.OFFSETS)
    table = _running_sums(gap.scv)

    def add_up(counts: Ints) -> Floats:
        terms = gaps(_terms_needed(counts))
        starts = offsets.random(len(counts))
        return _add_lognormals(counts, terms, table, float(gap.mean), starts)

    return add_up


@lru_cache(maxsize=512)
def _running_sums(scv: float) -> Floats:
    """Running sums of shuffled lognormal gaps of mean 1, each the mean of one quantile cell."""
    edges = ndtri(np.linspace(0, 1, TABLE_SIZE + 1))
    gaps = np.diff(ndtr(edges - math.sqrt(math.log1p(scv)))) * TABLE_SIZE
    return np.concatenate([[0.0], np.cumsum(generator((0,)).permutation(gaps))])


@compiled
def _terms_needed(counts: Ints) -> int:
    needed = 0
    for count in counts:
        needed += count if count <= LONGEST_DRAWN_SUM else 0
    return needed


@compiled
def _add_lognormals(
    counts: Ints, terms: Floats, table: Floats, mean: float, starts: Floats
) -> Floats:
    """Overwrite `starts`, which holds uniform numbers, with the sums."""
    used = 0
    for index in range(len(counts)):
        count, total = counts[index], 0.0
        if count <= LONGEST_DRAWN_SUM:
            for term in range(LONGEST_DRAWN_SUM):  # a loop of fixed length needs no branch
                total += terms[at(min(used + term, len(terms) - 1))] * (term < count)
            used += count
        else:
            start = int(starts[index] * TABLE_SIZE)
            laps, end = divmod(start + count, TABLE_SIZE)
            total = (laps * table[TABLE_SIZE] + table[at(end)] - table[at(start)]) * mean
        starts[index] = total
    return starts
