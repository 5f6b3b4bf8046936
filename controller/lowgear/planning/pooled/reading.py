"""From the tallies of one run to each objective's late share, and the design's power."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from lowgear.fleet.model import Application, Fleet, Floats, Ints, Trace
from lowgear.planning.objectives import APPLICATION, SERVER
from lowgear.planning.pooled.design import Design, Setting
from lowgear.planning.pooled.pool_load import PoolLoad
from lowgear.simulation import statistics
from lowgear.simulation.pool_trial import PoolResult
from lowgear.simulation.servers.processor_sharing import DONE, LATE, RESPONSE
from lowgear.simulation.statistics import Shares

WORST_ORDER, PERSISTENT = 2.5, 3.0  # in standard deviations


class Reading:
    """What a run showed. Arrays by edge, group and objective follow `design.setting`."""

    def __init__(self, design: Design, results: list[PoolResult], traffic: float) -> None:
        self.design, self.setting = design, design.setting
        self.objectives, grouped = self.setting.objectives, self.setting.grouped
        self._by_pair = np.concatenate([result.tallies for result in results], axis=1)
        self._replications = len(results)
        self._member, self._edge = members_and_edges(self.setting)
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
        if not has_fixed_times(self.design.fleet):
            return shares
        repeating, samples = repeats_exactly(self.setting), self._samples()
        ordered = repeating | [_persists(*own) for own in samples]
        worst = np.maximum([_in_worst_order(*own) for own in samples], shares.value)
        return replace(
            shares,
            value=np.where(ordered, worst, shares.value),
            prior_cluster=np.where(repeating, 1.0, shares.prior_cluster),
        )

    def _samples(self) -> list[tuple[Floats, Floats]]:
        """By objective: the late requests and all requests, in rows of a replication's batches.

        A group has a row for each member in each replication, as any could take another's turn.
        """
        by_member, groups = _summed(self._by_pair, self._member), len(self.setting.grouped.groups)
        members = (by_member[self._group == group] for group in range(groups))
        counts = [(own[..., LATE + SERVER], own[..., DONE]) for own in members]
        counts += list(zip(*self.by_objective, strict=True))[groups:]
        batches = self._by_pair.shape[1] // self._replications
        return [(late.reshape(-1, batches), done.reshape(-1, batches)) for late, done in counts]

    @property
    def in_force(self) -> Ints:
        return np.flatnonzero(self.objectives.stated)

    def errors(self, requests: float) -> Floats:
        """By objective: the relative error of a late share near its limit, in a run that long."""
        late = self.late
        own = requests * np.maximum(late.requests, 0.5) / self.done.sum()
        return np.asarray(np.sqrt(late.dispersion / (own * self.objectives.allowed)))


def _in_worst_order(late: Floats, done: Floats) -> float:
    """The highest late share that any order of the first ties is likely to give.

    Requests with fixed times can settle into a cycle, and which one depends on how those ties
    fell. Nothing averages that out, so a certificate has to cover the worst.
    """
    shares = late.sum(axis=1) / np.maximum(done.sum(axis=1), 1)
    return min(float(max(shares.max(), shares.mean() + WORST_ORDER * shares.std())), 1.0)


def _persists(late: Floats, done: Floats) -> bool:
    """Whether a row's first batch foretells its last: nothing random mixes the orders."""
    first, last = (shares - shares.mean() for shares in (late / np.maximum(done, 1)).T[[0, -1]])
    chance = np.sqrt((first @ first) * (last @ last) / len(first))
    return bool(first @ last > PERSISTENT * chance)


def has_fixed_times(fleet: Fleet) -> bool:
    return any(isinstance(a.traffic, Trace) or not a.arrival_scv for a in fleet.applications)


def members_and_edges(setting: Setting) -> tuple[Ints, Ints]:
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


def repeats_exactly(setting: Setting) -> np.ndarray:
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
