"""Simulate all the servers of a design together, and estimate each objective's late share."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lowgear.errors import PlanningError
from lowgear.fleet.model import Application, Floats, Ints, Trace, longest_period
from lowgear.planning.certified.job import Job
from lowgear.planning.certified.sampling import relaxation, sizing
from lowgear.planning.certified.sampling.sizing import Stage
from lowgear.planning.certified.sampling.trials import BATCHES, LONGEST_LAP
from lowgear.planning.groups import like_servers
from lowgear.planning.objectives import APPLICATION, SERVER
from lowgear.planning.pooled.design import Design, Setting
from lowgear.planning.progress import Progress, quietly
from lowgear.simulation import statistics
from lowgear.simulation.balancing.pool import PoolSetup
from lowgear.simulation.pool_trial import PoolResult, PoolTrial
from lowgear.simulation.schedule import requests_per_lap
from lowgear.simulation.servers.processor_sharing import DONE, LATE, RESPONSE
from lowgear.simulation.statistics import Shares
from lowgear.simulation.totals import Pairs

# A search makes about a hundred runs, and a proof is preceded by runs that add up to as much again.
SEARCH = Stage(finest=0.025, coarsest=0.6, budget=4e5)
PROOF = Stage(finest=0.007, coarsest=0.15, budget=1.4e7)
SEARCH_SETTLED, WARM_UP = 12, 3  # relaxation times
SERVICES_TO_FILL = 10  # an empty pool has its usual requests after this many mean residual services
LONG_RUN = 8e6  # requests; a longer one is cut into more replications, for machines with many cores
WORST_ORDER = 2.5  # standard deviations


@dataclass(frozen=True)
class Sampling:
    """How to simulate. Runs with the same purpose meet the same requests."""

    job: Job
    requests: float
    purpose: tuple[int, ...]
    progress: Progress = quietly
    traffic: float = 1.0  # a factor on every rate
    fewest_laps: int = 2


class PoolLoad:
    """How full each application's servers are, and how slowly their queues settle, given shares."""

    def __init__(self, setting: Setting, shares: Floats) -> None:
        self._setting, grouped = setting, setting.grouped

        def in_pool(by_group: Floats) -> Floats:
            return grouped.by_application(by_group[grouped.group])

        first, top = np.array([(ladder[0], ladder[-1]) for ladder in setting.ladders]).T
        spread = grouped.load * grouped.mean_work * (grouped.arrival_scv + grouped.work_scv)
        self._variance = in_pool(grouped.by_group(shares * spread))
        self.rate = in_pool(grouped.by_group(shares * grouped.rate))
        self._load = in_pool(grouped.by_group(shares * grouped.load))
        self.utilisation = self._load / in_pool(grouped.count * grouped.cores * top)
        service = grouped.mean_work * (1 + grouped.work_scv) / 2 / first[grouped.group]
        self._filling = SERVICES_TO_FILL * float(grouped.by_application(shares * service).max())

    @property
    def most_utilisation(self) -> Floats:
        """By application. Any fuller, and a run of usual length would not reach a steady state."""
        # One run serves the whole pool, so it can be longer than one for each server could.
        strictest = max(self._setting.objectives.allowed.min(), 0.02)
        return self._load / relaxation.least_capacity(
            self._load, self._variance * self.rate, strictest
        )

    def draining(self, fullest: Floats | float = 1 - 1e-9) -> Floats:
        """By application: the time that its pool takes to forget a backlog."""
        spare = self._load * (1 / np.minimum(self.utilisation, fullest) - 1)
        return np.asarray(self._variance / spare**2)

    def relaxation_time(self, fullest: Floats | float = 1 - 1e-9) -> float:
        return max(float(self.draining(fullest).max()), self._filling)


def expected_load(setting: Setting) -> PoolLoad:
    """Before any run: with shares in proportion to the weights."""
    grouped = setting.grouped
    return PoolLoad(setting, grouped.normalised(setting.weights * grouped.count[grouped.group]))


class Reading:
    """What a run showed. Arrays by edge, group and objective follow `design.setting`."""

    def __init__(self, design: Design, results: list[PoolResult], traffic: float) -> None:
        self.design, self.setting = design, design.setting
        self.objectives, grouped = self.setting.objectives, self.setting.grouped
        self._by_pair = np.concatenate([result.tallies for result in results], axis=1)
        self._member, self._edge = _members_and_edges(self.setting)
        self.tallies = _summed(self._by_pair, self._edge)  # by edge, batch and column
        self.done = self.tallies[..., DONE].sum(axis=1)
        self.shares = grouped.normalised(self.done + 1e-9)
        self.pools = PoolLoad(self.setting, self.shares)

        # Scaled to the expected load, which takes most of the noise out of the power.
        load = traffic * sum(application.load for application in design.fleet.applications)
        energy, work = np.sum([(result.energy, result.work) for result in results], axis=0)
        self._group = np.repeat(np.arange(len(grouped.groups)), grouped.count.astype(np.int64))
        self.loads = np.bincount(self._group, work) * load / work.sum()  # by group, of all members
        self.above_idle = float(energy.sum() * load / work.sum())

    def of(self, design: Design) -> Reading:
        """The same, for a design with the same setting."""
        reading = copy.copy(self)
        reading.design = design
        return reading

    @property
    def power(self) -> float:
        """Above that of a fleet in which no server is used."""
        groups = self.setting.grouped.groups
        return self.above_idle + sum(len(g) * (g[0].idle_power - g[0].unused_power) for g in groups)

    @property
    def present(self) -> Floats:
        """By group: the mean number of requests on a member, by Little's law."""
        grouped = self.setting.grouped
        response = self.tallies[..., RESPONSE].sum(axis=1) / np.maximum(self.done, 1)
        return np.asarray(grouped.by_group(self.shares * grouped.rate * response) / grouped.count)

    @cached_property
    def by_objective(self) -> tuple[Floats, Floats]:
        """The late requests and all requests, by objective and batch."""
        owners = self.objectives.of_edge.T.ravel()
        late = np.concatenate([self.tallies[..., LATE + c] for c in (SERVER, APPLICATION)])
        return _summed(late, owners), _summed(np.tile(self.tallies[..., DONE], (2, 1)), owners)

    @cached_property
    def late(self) -> Shares:
        """By objective."""
        shares = statistics.late_shares(*self.by_objective)
        # As in certified/sampling/estimates.py, a burst lasts about half a relaxation time.
        grouped, pools = self.setting.grouped, self.pools
        draining = pools.draining(pools.most_utilisation)[grouped.application]
        bursts = self.objectives.total(np.repeat(self.shares * grouped.rate * draining / 2, 2))
        shares = replace(shares, prior_cluster=np.maximum(bursts, statistics.PRIOR_CLUSTER))
        if not (repeating := _repeating(self.setting)).any():
            return shares
        worst = np.maximum(self._in_worst_order(), shares.value)
        return replace(
            shares,
            value=np.where(repeating, worst, shares.value),
            prior_cluster=np.where(repeating, 1.0, shares.prior_cluster),
        )

    def _in_worst_order(self) -> Floats:
        """By objective: the most that any one server, or the application, is likely to get.

        Traffic that repeats exactly settles into a cycle, and which one depends on how the first
        ties fell. Nothing averages that out, so a certificate has to cover the worst. Each batch
        is a replication with an order of its own, and any member could take any other's turn.
        """
        late, done = self.by_objective
        by_member = _summed(self._by_pair, self._member)
        members = by_member[..., LATE + SERVER] / np.maximum(by_member[..., DONE], 1)
        groups = len(self.setting.grouped.groups)
        samples = [members[self._group == group] for group in range(groups)]
        samples += list(late[groups:] / np.maximum(done[groups:], 1))
        worst = [max(own.max(), own.mean() + WORST_ORDER * own.std()) for own in samples]
        return np.minimum(worst, 1.0)

    @property
    def in_force(self) -> Ints:
        return np.flatnonzero(self.objectives.stated)

    def errors(self, requests: float) -> Floats:
        """By objective: the relative error of a late share near its limit, in a run that long."""
        late = self.late
        own = requests * np.maximum(late.requests, 0.5) / self.done.sum()
        return np.asarray(np.sqrt(late.dispersion / (own * self.objectives.allowed)))


def requests_for(stage: Stage, job: Job, design: Design, reading: Reading | None) -> float:
    """The length of a run. `reading` is an earlier one of a like design, if there is any."""
    setting, effort = design.setting, job.sizing.effort
    # The margin for noise costs the same share of power in any fleet, but time adds up.
    budget = stage.budget * max(1.0, job.sizing.fleet_groups / 10) ** 0.6
    budget *= len(like_servers(design.fleet)) / job.sizing.fleet_groups
    wanted, least = budget * sizing.strictness_of(setting.objectives) ** 0.5, 0.0
    if reading and not _repeating(setting).any():  # there the order of ties is the only noise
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
    return _run(design, trials, sampling)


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


def _run(design: Design, trials: list[PoolTrial], sampling: Sampling) -> Reading:
    results = sampling.job.runner(trials, lambda done: sampling.progress("", done))
    return Reading(design, results, sampling.traffic)


def _trial(design: Design, sampling: Sampling) -> tuple[PoolTrial, int]:
    """One replication of the run, and how many there are."""
    setting, fleet = design.setting, design.fleet.with_traffic(sampling.traffic)
    duration = sampling.requests / (total_rate(design) * sampling.traffic)
    pools = expected_load(setting)
    warm_up = WARM_UP * pools.relaxation_time(pools.most_utilisation)
    replications = 8 if sampling.requests > LONG_RUN and duration > 200 * warm_up else 2
    batches, length = BATCHES // replications, duration / BATCHES
    if period := longest_period(fleet.applications):
        _require_a_short_lap(design)
        # Batches of whole laps differ by chance alone, and not by their hour of the day.
        laps = max(sampling.fewest_laps, math.ceil(duration / period))
        replications, batches = min(BATCHES, laps), 1
        length = period * math.ceil(laps / replications)
    elif _repeating(setting).any():
        replications, batches = BATCHES, 1
    warm_up = min(max(warm_up, length / 4), max(duration, length))

    grouped, (member, edge) = setting.grouped, _members_and_edges(setting)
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


def _members_and_edges(setting: Setting) -> tuple[Ints, Ints]:
    """For each pair of a server and an application: the server's number, and its edge."""
    grouped = setting.grouped
    counts = grouped.count.astype(np.int64)
    first, copies = np.cumsum(counts) - counts, counts[grouped.group]
    edge = np.repeat(np.arange(len(copies)), copies)
    within = np.arange(len(edge)) - (np.cumsum(copies) - copies)[edge]
    return first[grouped.group[edge]] + within, edge


def _summed(rows: Floats, owners: Ints) -> Floats:
    sums = np.zeros((owners.max() + 1, *rows.shape[1:]))
    np.add.at(sums, owners, rows)
    return sums


def _repeating(setting: Setting) -> np.ndarray:
    """By objective: whether nothing random ever reaches its servers, even through others."""
    fleet, links = setting.grouped.fleet, setting.objectives.of_edge
    random = [
        len(setting.grouped.groups) + index
        for index, application in enumerate(fleet.applications)
        if fleet.balancer_count(application.name) > 1 or not _repeats(application)
    ]
    labels = setting.objectives.linked(links)
    return np.isin(labels, labels[random], invert=True)


def _repeats(application: Application) -> bool:
    return isinstance(application.traffic, Trace) or not (
        application.arrival_scv or application.work_scv
    )
