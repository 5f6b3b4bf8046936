"""Simulate all the servers of a design together, and decide for how long."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from lowgear.errors import PlanningError
from lowgear.fleet.model import longest_period
from lowgear.planning.certified.job import Job
from lowgear.planning.certified.sampling import sizing
from lowgear.planning.certified.sampling.sizing import Stage
from lowgear.planning.certified.sampling.trials import BATCHES, LONGEST_LAP
from lowgear.planning.groups import like_servers
from lowgear.planning.pooled.design import Design
from lowgear.planning.pooled.pool_load import expected_load
from lowgear.planning.pooled.reading import (
    Reading,
    has_fixed_times,
    members_and_edges,
    repeats_exactly,
)
from lowgear.planning.progress import Progress, quietly
from lowgear.simulation.balancing.pool import PoolSetup
from lowgear.simulation.pool_trial import PoolResult, PoolTrial
from lowgear.simulation.schedule import requests_per_lap
from lowgear.simulation.totals import Pairs

# A search makes about a hundred runs, and a proof is preceded by runs that add up to as much again.
SEARCH = Stage(finest=0.025, coarsest=0.6, budget=4e5)
PROOF = Stage(finest=0.007, coarsest=0.15, budget=1.4e7)
SEARCH_SETTLED, WARM_UP = 12, 3  # relaxation times
LONG_RUN = 8e6  # requests; a longer one is cut into more replications, for machines with many cores


@dataclass(frozen=True)
class Sampling:
    """How to simulate. Runs with the same purpose meet the same requests."""

    job: Job
    requests: float
    purpose: tuple[int, ...]
    progress: Progress = quietly
    traffic: float = 1.0  # a factor on every rate
    fewest_laps: int = 2


def requests_for(stage: Stage, job: Job, design: Design, reading: Reading | None) -> float:
    """The length of a run. `reading` is an earlier one of a like design, if there is any."""
    setting, effort = design.setting, job.sizing.effort
    # The margin for noise costs the same share of power in any fleet, but time adds up.
    budget = stage.budget * max(1.0, job.sizing.fleet_groups / 10) ** 0.6
    budget *= len(like_servers(design.fleet)) / job.sizing.fleet_groups
    wanted, least = budget * sizing.strictness_of(setting.objectives) ** 0.5, 0.0
    if reading and not repeats_exactly(setting).any():  # there the order of ties is the only noise
        late = reading.late.upper(0.9) / reading.objectives.allowed
        needs = sizing.discounted(reading.errors(1.0) ** 2, late, np.ones_like(late))
        need = float(needs[reading.in_force].max(initial=0.0))
        wanted, least = min(wanted, need / stage.finest**2), need / stage.coarsest**2
    pools = reading.pools if reading else expected_load(setting)
    settled = sizing.SETTLED if stage is PROOF else SEARCH_SETTLED
    relaxation_time = pools.relaxation_time(1 - 1e-9 if stage is PROOF else pools.most_utilisation)
    least = max(least, settled * relaxation_time * total_rate(design), sizing.FEWEST_REQUESTS)
    most = sizing.MOST_TIMES_BUDGET / 2 * max(effort, effort**0.5) * max(budget, stage.budget)
    return min(max(effort * wanted, least), most)


def total_rate(design: Design) -> float:
    return sum(application.rate for application in design.fleet.applications)


def simulate(design: Design, sampling: Sampling) -> Reading:
    trial, replications = _trial(design, sampling)
    trials = [replace(trial, place=place) for place in range(replications)]
    results = sampling.job.runner(trials, lambda done: sampling.progress("", done))
    return Reading(design, results, sampling.traffic)


def simulate_windows(design: Design, sampling: Sampling, window: float) -> Reading:
    """With a batch for each window of the longest trace, added up over some passes of it."""
    trial, replications = _trial(design, sampling)
    period = longest_period(design.fleet.applications)
    windows = max(1, round(period / window))
    trial = replace(trial, batches=windows, batch_length=period / windows)
    trials = [replace(trial, place=place) for place in range(replications)]
    results = sampling.job.runner(trials, lambda done: None)
    totals = (
        np.sum([vars(result)[name] for result in results], axis=0) for name in vars(results[0])
    )
    return Reading(design, [PoolResult(*totals)], 1.0)


def _trial(design: Design, sampling: Sampling) -> tuple[PoolTrial, int]:
    """One replication of the run, and how many there are."""
    setting, fleet = design.setting, design.fleet.with_traffic(sampling.traffic)
    duration = sampling.requests / (total_rate(design) * sampling.traffic)
    pools = expected_load(setting)
    warm_up = WARM_UP * pools.relaxation_time(pools.most_utilisation)
    replications = 8 if sampling.requests > LONG_RUN and duration > 200 * warm_up else 2
    batches = BATCHES // replications
    if has_fixed_times(fleet):
        # Many orders of the first ties. Two batches of each show whether its effect lasts.
        batches = 1 if repeats_exactly(setting).all() else 2
        replications = BATCHES // batches
    length = duration / BATCHES
    if period := longest_period(fleet.applications):
        _require_a_short_lap(design)
        # Batches of whole laps differ by chance alone, and not by their hour of the day.
        laps = max(sampling.fewest_laps, math.ceil(duration / period))
        replications = min(replications, max(2, laps // batches))
        length = period * math.ceil(laps / replications / batches)
    warm_up = min(max(warm_up, length / 4), max(duration, length))

    grouped, (member, edge) = setting.grouped, members_and_edges(setting)
    setup = PoolSetup(
        [server for group in grouped.groups for server in group],
        [ladder for g, ladder in zip(grouped.groups, setting.ladders, strict=True) for _ in g],
        Pairs(member, grouped.application[edge]),
        setting.weights[edge],
        np.array([fleet.balancer_count(application.name) for application in fleet.applications]),
    )
    thresholds, seed = setting.objectives.thresholds[edge], (sampling.job.seed, *sampling.purpose)
    trial = PoolTrial(setup, fleet.applications, thresholds, batches, length, warm_up, seed, 0)
    return trial, replications


def _require_a_short_lap(design: Design) -> None:
    if (requests := requests_per_lap(design.fleet)) > LONGEST_LAP:
        raise PlanningError(
            f"Servers that share applications get {requests:.2g} requests in one pass of their "
            f"longest trace, and at most {LONGEST_LAP:.0g} can be planned for. Shorten that trace "
            "to its busiest part, or describe it by distributions."
        )
