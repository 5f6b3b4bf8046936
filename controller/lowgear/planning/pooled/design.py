"""What the planner chooses, and the whole-number weights and real speeds that it comes to."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lowgear.fleet.facts import likeness
from lowgear.fleet.model import Fleet, Floats, Ints, Server
from lowgear.fleet.policy import MOST_WEIGHT
from lowgear.planning.certified.sampling.trials import Ladder
from lowgear.planning.certified.tuning.speeds import (
    FLAT,
    SPACING,
    Shape,
    nearest_ladder,
    worthwhile_speeds,
)
from lowgear.planning.groups import Group, GroupedFleet
from lowgear.planning.objectives import Objectives

FIRST_SLOPE = 6.0


@dataclass(frozen=True, eq=False)
class Part:
    """Like servers that are used alike.

    Their `level` is their mean speed, or with a ladder that of its first rung. Between two
    frequency steps, some of them take the higher and the rest the lower.
    """

    servers: Group
    weights: Mapping[str, float]  # of each server, by application; none is 0
    level: float
    speeds: Floats  # those worth using, ascending
    slope: float = FIRST_SLOPE  # how fast ln(late share) has been seen to fall with ln(level)

    @classmethod
    def of(cls, servers: Group, weights: Mapping[str, float], level: float, load: float) -> Part:
        """`load` is what each server is expected to get."""
        speeds = worthwhile_speeds(servers[0], SPACING, load)
        return cls(servers, weights, level, speeds).at(level)

    def at(self, level: float) -> Part:
        return replace(self, level=float(min(max(level, self.speeds[0]), self.speeds[-1])))

    def weighted(self, factor: float) -> Part:
        return replace(self, weights={name: w * factor for name, w in self.weights.items()})

    @property
    def at_full_speed(self) -> bool:
        return bool(self.real_level >= self.speeds[-1] * (1 - 1e-9))

    @property
    def capacity(self) -> float:
        return len(self.servers) * self.servers[0].usable_cores * self.level

    @cached_property
    def cohorts(self) -> list[tuple[Group, float]]:
        """Its servers by their first speed, which together reach at least its level."""
        above = int(np.searchsorted(self.speeds, self.level * (1 - 1e-9)))
        low, high = float(self.speeds[max(above - 1, 0)]), float(self.speeds[above])
        fast = len(self.servers)
        if self.servers[0].speed.steps and low < high:
            fast = max(1, math.ceil(fast * (self.level - low) / (high - low) - 1e-6))
        both = (self.servers[:fast], high), (self.servers[fast:], low)
        return [(servers, speed) for servers, speed in both if servers]

    @property
    def real_level(self) -> float:
        return sum(len(servers) * speed for servers, speed in self.cohorts) / len(self.servers)


@dataclass(frozen=True, eq=False)
class Design:
    fleet: Fleet  # with the planned traffic, and with the servers that no part uses too
    parts: tuple[Part, ...]
    shape: Shape = FLAT

    def with_parts(self, parts: Sequence[Part]) -> Design:
        return replace(self, parts=tuple(part for part in parts if part.servers and part.weights))

    def changing(self, changes: Mapping[int, Part]) -> Design:
        return self.with_parts([changes.get(index, part) for index, part in enumerate(self.parts)])

    @property
    def serves_all(self) -> bool:
        hosted = {name for part in self.parts for name in part.weights}
        return len(hosted) == len(self.fleet.applications)

    @cached_property
    def unused(self) -> list[Server]:
        used = {server.name for part in self.parts for server in part.servers}
        return [server for server in self.fleet.servers if server.name not in used]

    def like(self, part: Part, servers: Sequence[Server]) -> Group:
        """Those of the servers that could join the part."""
        model = likeness(self.fleet, part.servers[0])
        return tuple(server for server in servers if likeness(self.fleet, server) == model)

    @cached_property
    def setting(self) -> Setting:
        return Setting(self)


class Setting:
    """A design as a policy would state it. Each group is a cohort: servers with one ladder."""

    def __init__(self, design: Design) -> None:
        groups, origin, weights = [], [], []
        self.ladders: list[Ladder] = []
        for index, part in enumerate(design.parts):
            profile = design.shape.profile(part.servers[0].usable_cores)
            for servers, speed in part.cohorts:
                # The first member stands for its group, so it says which edges there are.
                groups.append((replace(servers[0], applications=tuple(part.weights)), *servers[1:]))
                origin.append(index)
                self.ladders.append(nearest_ladder(part.speeds, speed * profile))
                weights += [weight * speed / part.real_level for weight in part.weights.values()]
        self.grouped = GroupedFleet(design.fleet, groups)
        self.objectives = Objectives(self.grouped)
        self.part: Ints = np.array(origin)  # by group
        self.weights = _whole_weights(self.grouped, np.array(weights))  # by edge


def _whole_weights(grouped: GroupedFleet, weights: Floats) -> Ints:
    """In the same proportions within each application, as nearly as a balancer can hold them."""
    largest, divisor = np.zeros(len(grouped.mass)), np.zeros(len(grouped.mass), np.int64)
    np.maximum.at(largest, grouped.application, weights)
    scaled = np.rint(MOST_WEIGHT * weights / largest[grouped.application])
    whole = np.maximum(scaled, 1).astype(np.int64)
    np.gcd.at(divisor, grouped.application, whole)
    return np.asarray(whole // divisor[grouped.application])
