"""The power below which no strategy can go."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from lowgear.fleet.model import Fleet, Floats, Ints
from lowgear.planning.groups import GroupedFleet, like_servers
from lowgear.planning.power import with_corners


def floor_power(fleet: Fleet) -> float:
    """The least power at which the work gets done at all, were it to arrive at a constant rate.

    A linear programme divides the work among the servers, and each server's time among its speeds.
    One that may sleep does so for the rest of its time.
    """
    grouped = GroupedFleet(fleet, like_servers(fleet))
    groups, edges = len(grouped.groups), len(grouped.group)
    points = 200 if groups <= 100 else 30
    speeds = [
        np.array(s.speed.steps or with_corners(s, np.geomspace(s.speed.min, s.speed.max, points)))
        for s in grouped.servers
    ]
    owner = np.repeat(np.arange(groups), [len(own) for own in speeds])
    extra = [
        s.idle_power
        + (s.loaded_power(own) - s.idle_power) * s.usable_cores / s.cores
        - s.unused_power
        for s, own in zip(grouped.servers, speeds, strict=True)
    ]

    def rows(values: Floats, places: Ints, count: int) -> sparse.coo_array:
        return sparse.coo_array((values, (places, np.arange(len(places)))), (count, len(places)))

    offered = rows(grouped.load / grouped.capacity[grouped.group], grouped.group, groups)
    done = rows(np.concatenate(speeds) / grouped.max_speed[owner], owner, groups)
    routed = rows(np.ones(edges), grouped.application, len(grouped.mass))
    time_used = rows(np.ones(len(owner)), owner, groups)
    result = linprog(
        np.append(np.zeros(edges), np.concatenate(extra) * grouped.count[owner]),
        A_ub=sparse.hstack([sparse.coo_array((groups, edges)), time_used]),
        b_ub=np.ones(groups),
        A_eq=sparse.block_array([[offered, -done], [routed, None]]),
        b_eq=np.append(np.zeros(groups), grouped.mass),
    )
    return sum(server.unused_power for server in fleet.servers) + float(result.fun)
