"""Simulate one member of each group: cut the run into batches, and hand it to a runner."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from lowgear.errors import PlanningError
from lowgear.fleet.model import Floats, longest_period
from lowgear.planning.certified.sampling.allocation import Allocation
from lowgear.planning.runners import Runner, Tick
from lowgear.simulation.traffic.sources import Seed
from lowgear.simulation.traffic.thinning import Feed
from lowgear.simulation.trial import Trial, TrialResult

Ladder = tuple[float, ...]  # the speed with 1, 2, ... requests in progress
BATCHES = 32
LONG_RUN = 2_000_000  # requests; a longer one is made as two replications, side by side
LONGEST_LAP = 1e8  # requests on one server. A lap is one pass of its longest trace.


@dataclass(frozen=True)
class Run:
    """How to simulate. Runs with the same seed meet the same requests."""

    runner: Runner
    requests: Floats  # by group
    seed: Seed
    tick: Tick
    traffic: float = 1.0  # a factor on every rate
    fewest_laps: int = 2


def simulate(
    allocation: Allocation, ladders: Mapping[int, Sequence[Ladder]], run: Run
) -> dict[int, TrialResult]:
    """Try some groups at some ladders each. A result has a feed for each of its group's edges."""
    trials = {group: _trials(allocation, group, tuple(ladders[group]), run) for group in ladders}
    return _results(allocation, trials, run)


def simulate_windows(
    allocation: Allocation, ladders: Mapping[int, Ladder], run: Run, window: float
) -> dict[int, TrialResult]:
    """Try the groups that replay a trace, with a batch for each window of that trace."""
    trials = {}
    for group, ladder in ladders.items():
        trial = _trials(allocation, group, (ladder,), run)[0]
        if period := longest_period(feed.application for feed in trial.feeds):
            windows = max(1, round(period / window))
            laps = round(trial.batches * trial.batch_length / period)
            trials[group] = [
                replace(trial, batches=windows, batch_length=period / windows, laps=laps)
            ]
    return _results(allocation, trials, run)


def _trials(
    allocation: Allocation, group: int, ladders: tuple[Ladder, ...], run: Run
) -> list[Trial]:
    """The independent replications that make up one group's run."""
    grouped = allocation.grouped
    edges = [e for e in range(*grouped.first_edge[group : group + 2]) if e in allocation.feeds]
    feeds = tuple(allocation.feeds[edge] for edge in edges)
    if run.traffic != 1:
        feeds = tuple(
            replace(f, application=f.application.with_traffic(run.traffic)) for f in feeds
        )
    rate = sum(feed.rate for feed in feeds)
    duration = run.requests[group] / rate
    batches, length = BATCHES, duration / BATCHES
    if period := longest_period(feed.application for feed in feeds):
        _require_a_short_lap(feeds, period * rate)
        # Batches of whole laps differ by chance alone, and not by their hour of the day.
        laps = max(run.fewest_laps, math.ceil(duration / period))
        batches = min(batches, laps)
        length = period * math.ceil(laps / batches)
    count = 2 if run.requests[group] > LONG_RUN else 1
    server, thresholds = grouped.servers[group], allocation.objectives.thresholds[edges]
    return [
        Trial(server, feeds, thresholds, ladders, batches // count, length, (*run.seed, group, i))
        for i in range(count)
    ]


def _results(
    allocation: Allocation, trials: dict[int, list[Trial]], run: Run
) -> dict[int, TrialResult]:
    """Run the trials, join each group's replications, and add zeros for its unused edges."""
    finished = iter(run.runner([trial for own in trials.values() for trial in own], run.tick))
    results = {}
    for group, own in trials.items():
        result = reduce(TrialResult.joined, [next(finished) for _ in own])
        used = allocation.shares[allocation.grouped.edges_of(group)] > 0
        done = np.zeros((len(used), result.done.shape[1]))
        late = np.zeros((len(result.late), *done.shape, 2))
        done[used], late[:, used] = result.done, result.late
        results[group] = replace(result, done=done, late=late)
    return results


def _require_a_short_lap(feeds: Sequence[Feed], requests: float) -> None:
    if requests > LONGEST_LAP:
        names = ", ".join(feed.application.name for feed in feeds)
        raise PlanningError(
            f"A server that hosts {names} gets {requests:.2g} requests in one pass of its longest "
            f"trace, and at most {LONGEST_LAP:.0g} can be planned for. Shorten that trace to its "
            "busiest part, or describe it by distributions."
        )
