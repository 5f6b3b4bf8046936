"""The starting points of the search. The problem is not convex, so there are several."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from lowgear.errors import PlanningError
from lowgear.fleet.model import Fleet, Floats
from lowgear.planning.certified.job import SMALL_FLEET, STARTING
from lowgear.planning.groups import Group, GroupedFleet, Routing
from lowgear.planning.m2.planner import PUBLISHED, plan_m2, violations_in, why_not_m2
from lowgear.planning.progress import quietly
from lowgear.simulation.traffic.sources import generator

RANDOM_STARTS = 4
PARTS = 4


def m2_routing(fleet: Fleet) -> list[Routing]:
    """(M2)'s shares, where they can be had without a calibration."""
    if not why_not_m2(fleet) and violations_in(fleet) == [PUBLISHED.violation]:
        with suppress(PlanningError):
            return [plan_m2(fleet, "scipy", 0.0, quietly).routing]
    return []


def starting_shares(grouped: GroupedFleet, known: list[Floats], seed: int) -> list[Floats]:
    """The known starts, and in a small fleet some lopsided ones that set servers apart."""
    most_hosts = np.bincount(grouped.application).max()
    if len(grouped.groups) > SMALL_FLEET or most_hosts < 2:
        return known
    rng, equal = generator((seed, STARTING)), grouped.equal_shares()
    tilts = rng.standard_exponential((RANDOM_STARTS, len(equal))) ** 2
    return known + [grouped.normalised(equal * tilt) for tilt in tilts]


def split_pools(groups: list[Group]) -> list[Group] | None:
    """Pools cut into parts that may differ in speed and in what they host, if few result."""
    parts = [
        group[len(group) * part // count : len(group) * (part + 1) // count]
        for group in groups
        for count in [min(len(group), PARTS)]
        for part in range(count)
    ]
    return parts if len(groups) < len(parts) <= SMALL_FLEET // 2 else None
