"""Every objective of a fleet, as a weighted sum of the late shares on its edges."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lowgear.fleet.model import Floats, Ints
from lowgear.planning.groups import GroupedFleet, shortlist
from lowgear.simulation import statistics
from lowgear.simulation.statistics import Shares
from lowgear.simulation.trial import TrialResult

SERVER, APPLICATION = range(2)


class Objectives:
    """There is a slot for each group, then one for each application; some hold no objective.

    Arrays by edge have two columns, for the edge's SERVER and for its APPLICATION.
    """

    def __init__(self, grouped: GroupedFleet) -> None:
        self.grouped, fleet = grouped, grouped.fleet
        self.slos = [fleet.objective_of(server) for server in grouped.servers]
        self.slos += [application.slo for application in fleet.applications]
        self.stated = np.array([slo is not None for slo in self.slos])
        self.allowed = np.array([slo.violation if slo else 1.0 for slo in self.slos])
        self.slot: Ints = np.column_stack(
            [grouped.group, len(grouped.groups) + grouped.application]
        )
        self.thresholds = np.array([s.threshold if s else np.inf for s in self.slos])[self.slot]

    def name(self, slot: int) -> str:
        groups = self.grouped.groups
        if slot < len(groups):
            return f"server {shortlist([server.name for server in groups[slot]], 3)}"
        return f"application {self.grouped.fleet.applications[slot - len(groups)].name}"

    def weights(self, shares: Floats) -> Floats:
        """Each edge's part of its server's requests, and of its application's."""
        rates = shares * self.grouped.rate
        totals = np.maximum(self.grouped.by_group(rates), np.finfo(float).tiny)
        return np.column_stack([rates / totals[self.grouped.group], shares])

    def total(self, by_edge: Floats) -> Floats:
        totals = np.bincount(self.slot.ravel(), by_edge.ravel(), len(self.slos))
        return totals.astype(float, copy=False)

    def binding(self, shares: Floats) -> Ints:
        """The slots with an objective and with requests."""
        return np.flatnonzero(self.stated & (self.total(self.weights(shares)) > 0))

    def clusters(self, shares: Floats) -> Ints:
        """A label for each slot. Groups that serve one application's objective share theirs."""
        links = self.slot[(shares > 0) & self.stated[self.slot[:, APPLICATION]]]
        size = len(self.slos)
        graph = sparse.coo_array((np.ones(len(links)), tuple(links.T)), (size, size))
        return np.asarray(connected_components(graph, directed=False)[1], np.int64)

    def estimate(
        self, shares: Floats, results: Mapping[int, TrialResult], prior_cluster: Floats
    ) -> Shares:
        """Each slot's late share, from the first setting of independent trials of some groups.

        The results have a feed for each of the group's edges.
        """
        weights = self.weights(shares)
        late, variance, requests, batches = np.zeros((4, *weights.shape))
        for group, result in results.items():
            edges = self.grouped.edges_of(group)
            values, errors = statistics.ratio(np.moveaxis(result.late[0], 2, 0), result.done)
            errors *= weights[edges].T[..., None]
            late[edges] = values.T
            # A server's feeds wait for each other, so their errors are added batch by batch.
            variance[edges.start, SERVER] = statistics.variance(errors[SERVER].sum(axis=0))
            variance[edges, APPLICATION] = statistics.variance(errors[APPLICATION])
            requests[edges] = result.done.sum(axis=1)[:, None]
            batches[edges] = result.done.shape[1]
        return Shares(
            value=np.minimum(self.total(weights * late), 1.0),
            variance=self.total(variance),
            requests=self.effective_requests(weights, requests),
            batches=self.total(weights * batches),
            prior_cluster=prior_cluster,
        )

    def effective_requests(self, weights: Floats, requests: Floats) -> Floats:
        """How many requests, drawn in true proportion, would tell as much as these."""
        spread = self.total(weights**2 / np.maximum(requests, 0.5))
        return 1 / np.where(spread > 0, spread, 1.0)
