"""Every objective of a fleet, as a weighted sum of the late shares on its edges."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lowgear.fleet.model import Floats, Ints
from lowgear.planning.groups import GroupedFleet
from lowgear.text import shortened

SERVER, APPLICATION = range(2)


class Objectives:
    """Objectives are numbered: one for each group of servers, then one for each application.

    One that the fleet does not state allows every request to be late. An edge's requests count
    towards two objectives, so arrays by edge have two columns: SERVER and APPLICATION.
    """

    def __init__(self, grouped: GroupedFleet) -> None:
        self.grouped, fleet = grouped, grouped.fleet
        self.slos = [fleet.objective_of(server) for server in grouped.servers]
        self.slos += [application.slo for application in fleet.applications]
        self.stated = np.array([slo is not None for slo in self.slos])
        self.allowed = np.array([slo.violation if slo else 1.0 for slo in self.slos])
        self.of_edge: Ints = np.column_stack(
            [grouped.group, len(grouped.groups) + grouped.application]
        )
        self.thresholds = np.array([s.threshold if s else np.inf for s in self.slos])[self.of_edge]

    def name(self, objective: int) -> str:
        groups = self.grouped.groups
        if objective < len(groups):
            return f"server {shortened([server.name for server in groups[objective]], 3)}"
        return f"application {self.grouped.fleet.applications[objective - len(groups)].name}"

    def weights(self, shares: Floats) -> Floats:
        """Each edge's part of its server's requests, and of its application's."""
        return np.column_stack([self.grouped.part_of_group(shares * self.grouped.rate), shares])

    def total(self, by_edge: Floats) -> Floats:
        """Sum an array by edge and column into one by objective."""
        totals = np.bincount(self.of_edge.ravel(), by_edge.ravel(), len(self.slos))
        return totals.astype(float, copy=False)

    def in_force(self, shares: Floats) -> Ints:
        """The objectives that are stated, and that have requests."""
        return np.flatnonzero(self.stated & (self.total(self.weights(shares)) > 0))

    def components(self, shares: Floats) -> Ints:
        """A label for each objective, such that no group affects objectives with different labels.

        An application with an objective of its own connects all the groups that serve it.
        """
        return self.linked(self.of_edge[(shares > 0) & self.stated[self.of_edge[:, APPLICATION]]])

    def linked(self, links: Ints) -> Ints:
        """A label for each objective, which it shares with all that those pairs lead it to."""
        size = len(self.slos)
        graph = sparse.coo_array((np.ones(len(links)), tuple(links.T)), (size, size))
        return np.asarray(connected_components(graph, directed=False)[1], np.int64)

    def effective_requests(self, weights: Floats, requests: Floats) -> Floats:
        """How many requests, drawn in true proportion, would tell as much as these."""
        spread = self.total(weights**2 / np.maximum(requests, 0.5))
        return 1 / np.where(spread > 0, spread, 1.0)
