"""A fleet as arrays: groups of like servers, and the edges along which requests may flow."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from lowgear.fleet.facts import likeness
from lowgear.fleet.model import Fleet, Floats, Ints, Server

Group = tuple[Server, ...]
Routing = Mapping[str, Mapping[str, float]]  # shares by application and server


class GroupedFleet:
    """An edge joins an application to a group that may host it. Edges are ordered by group.

    A vector of *shares* gives each edge's part of its application's requests, which the
    group's members divide equally. An application's shares add up to its `mass`: 1, unless
    the groups are only some of the fleet.
    """

    def __init__(self, fleet: Fleet, groups: Sequence[Group], mass: Floats | None = None) -> None:
        self.fleet, self.groups = fleet, groups
        self.servers = [group[0] for group in groups]
        self.mass = np.ones(len(fleet.applications)) if mass is None else mass
        place = {application.name: i for i, application in enumerate(fleet.applications)}
        edges = [(g, place[name]) for g, s in enumerate(self.servers) for name in s.applications]
        self.group, self.application = np.array(edges, np.int64).reshape(-1, 2).T.copy()
        self.first_edge: Ints = np.searchsorted(self.group, np.arange(len(groups) + 1))

        self.count = np.array([len(group) for group in groups], float)
        self.cores = np.array([server.usable_cores for server in self.servers], float)
        self.min_speed = np.array([server.speed.min for server in self.servers], float)
        self.max_speed = np.array([server.speed.max for server in self.servers], float)
        self.capacity = self.count * self.cores * self.max_speed

        figures = [(a.rate, a.mean_work, a.arrival_scv, a.work_scv) for a in fleet.applications]
        by_edge = np.array(figures)[self.application]
        self.rate, self.mean_work, self.arrival_scv, self.work_scv = by_edge.T.copy()
        self.load: Floats = self.rate * self.mean_work
        self.second_moment = self.load * self.mean_work * (1 + self.work_scv)  # λ·E[work²]

    def edges_of(self, group: int) -> slice:
        return slice(self.first_edge[group], self.first_edge[group + 1])

    def by_group(self, values: Floats) -> Floats:
        return np.bincount(self.group, values, len(self.groups)).astype(float, copy=False)

    def by_application(self, values: Floats) -> Floats:
        return np.bincount(self.application, values, len(self.mass)).astype(float, copy=False)

    def server_loads(self, shares: Floats) -> Floats:
        """The work per unit of time that one member of each group is offered."""
        return np.asarray(self.by_group(shares * self.load) / self.count)

    def utilisation(self, shares: Floats) -> Floats:
        """By group, at full speed."""
        return np.asarray(self.by_group(shares * self.load) / self.capacity)

    def part_of_group(self, values: Floats) -> Floats:
        """Each edge's value over its group's total."""
        return np.asarray(
            values / np.maximum(self.by_group(values), np.finfo(float).tiny)[self.group]
        )

    def normalised(self, weights: Floats) -> Floats:
        """The shares that are proportional to `weights` within each application."""
        totals = np.maximum(self.by_application(weights), np.finfo(float).tiny)
        return np.asarray(weights / totals[self.application] * self.mass[self.application])

    def equal_shares(self) -> Floats:
        return self.normalised(self.count[self.group])

    def routing(self, shares: Floats) -> Routing:
        routing: dict[str, dict[str, float]] = {a.name: {} for a in self.fleet.applications}
        each = (shares / self.count[self.group]).tolist()
        for group, application, share in zip(self.group, self.application, each, strict=True):
            if share > 0:
                row = routing[self.fleet.applications[application].name]
                row.update((server.name, share) for server in self.groups[group])
        return routing

    def shares_of(self, routing: Routing) -> Floats:
        rows = [routing.get(application.name, {}) for application in self.fleet.applications]
        return np.array(
            [
                sum(rows[application].get(server.name, 0.0) for server in self.groups[group])
                for group, application in zip(self.group, self.application, strict=True)
            ]
        )


def like_servers(fleet: Fleet) -> list[Group]:
    groups: dict[object, list[Server]] = {}
    for server in fleet.servers:
        groups.setdefault(likeness(fleet, server), []).append(server)
    return [tuple(group) for group in groups.values()]


def working_groups(fleet: Fleet) -> list[Group]:
    return [group for group in like_servers(fleet) if group[0].applications]
