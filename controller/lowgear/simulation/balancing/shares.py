"""A policy's routing, applied to blocks of simulated requests."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from lowgear.fleet.model import Floats, Ints
from lowgear.simulation.jit import at, compiled


class Dispatcher:
    """Splits one application's requests among its servers, by a random draw or a sequence."""

    def __init__(
        self,
        shares: Sequence[float],
        sequence: Sequence[int],
        balancers: int,
        rng: np.random.Generator,
    ) -> None:
        self._ceilings = np.cumsum(shares) / sum(shares)
        self._ceilings[-1] = np.inf
        # For each small range of draws, the first server to try; the search is then a step or two.
        cells = max(256, 8 * len(shares))
        self._guide = np.searchsorted(self._ceilings, np.arange(cells) / cells, side="right")
        self._sequence = np.array(sequence, np.int64)
        self._positions = rng.integers(max(len(sequence), 1), size=balancers)
        self._rng = rng

    def split(self, times: Floats, works: Floats, into_times: Floats, into_works: Floats) -> Ints:
        """Copy the requests, grouped by server, and return where each group starts and ends."""
        draws = self._rng.random(len(times))
        picks = np.empty(len(times), np.int64)
        if len(self._sequence):
            _walk(draws, self._sequence, self._positions, picks)
        else:
            _draw(draws, self._ceilings, self._guide, picks)
        return _scatter(times, works, picks, len(self._ceilings), into_times, into_works)


def dispatched(
    block: Sequence[tuple[Floats, Floats]],
    dispatchers: Iterable[tuple[Dispatcher, Ints]],
    feeds: int,
) -> tuple[Floats, Floats, Ints]:
    """The times, works and runs for `Queues.serve`. Each dispatcher comes with its feeds."""
    total = sum(len(times) for times, _ in block)
    all_times, all_works, runs = np.empty(total), np.empty(total), np.zeros((feeds, 2), np.int64)
    start = 0
    for (times, works), (dispatcher, own) in zip(block, dispatchers, strict=True):
        bounds = start + dispatcher.split(times, works, all_times[start:], all_works[start:])
        runs[own, 0], runs[own, 1] = bounds[:-1], bounds[1:]
        start += len(times)
    return all_times, all_works, runs


@compiled
def _draw(draws: Floats, ceilings: Floats, guide: Ints, picks: Ints) -> None:
    for index in range(len(draws)):
        pick = guide[at(int(draws[index] * len(guide)))]
        while draws[index] >= ceilings[at(pick)]:
            pick += 1
        picks[index] = pick


@compiled
def _walk(draws: Floats, sequence: Ints, positions: Ints, picks: Ints) -> None:
    for index in range(len(draws)):
        balancer = int(draws[index] * len(positions))
        picks[index] = sequence[positions[balancer]]
        positions[balancer] = (positions[balancer] + 1) % len(sequence)


@compiled
def _scatter(
    times: Floats, works: Floats, picks: Ints, servers: int, into_times: Floats, into_works: Floats
) -> Ints:
    bounds = np.zeros(servers + 1, np.int64)
    for pick in picks:
        bounds[at(pick + 1)] += 1
    bounds = np.cumsum(bounds)
    cursors = bounds.copy()
    for index in range(len(picks)):
        place = cursors[at(picks[index])]
        into_times[at(place)], into_works[at(place)] = times[index], works[index]
        cursors[at(picks[index])] = place + 1
    return bounds
