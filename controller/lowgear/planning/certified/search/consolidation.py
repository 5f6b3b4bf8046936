"""Which servers to use, where it costs power to use one at all. The rest sleep or stay idle."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from lowgear.fleet.model import Server
from lowgear.planning.certified.tuning.selection import MOST_INTEGER_GROUPS
from lowgear.planning.certified.tuning.speeds import worthwhile_speeds
from lowgear.planning.feasibility import late_alone
from lowgear.planning.groups import GroupedFleet
from lowgear.planning.objectives import Objectives
from lowgear.planning.power import energy_per_work, standing_power

Counts = tuple[int, ...]  # how many members of each group are used
MOST_HANDICAP = 100.0
PRICE_OF_OVERLOAD = 10.0  # times the dearest way to get work done


def cheapest_work(server: Server) -> tuple[float, float]:
    """A full server's least energy for a unit of work, all told, and the speed that gives it."""
    speeds = worthwhile_speeds(server, 0.02)
    standing = standing_power(server) / (server.usable_cores * speeds)
    energy = energy_per_work(server, speeds) + standing
    return float(energy.min()), float(speeds[energy.argmin()])


class Consolidation:
    """The cheapest servers for a multiple of the load, were it to arrive at a constant rate.

    That is an integer programme. The caller finds the multiple that leaves room for latency.
    """

    def __init__(self, grouped: GroupedFleet) -> None:
        self._grouped = grouped
        self.standing = np.array([standing_power(server) for server in grouped.servers])
        energy, speeds = np.array([cheapest_work(server) for server in grouped.servers]).T
        capacity = grouped.cores * speeds  # of one member
        # A request that is barely in time on an empty server needs far more room there.
        handicap = np.minimum(1 + late_alone(Objectives(grouped)).max(axis=1) ** 2, MOST_HANDICAP)
        least = np.full(len(grouped.mass), np.inf)
        np.minimum.at(least, grouped.application, handicap)
        load = grouped.load * handicap / least[grouped.application]
        self._members = load / capacity[grouped.group]  # that a whole share of each edge fills
        self._running = load * (energy - self.standing / capacity)[grouped.group]
        self._overload = PRICE_OF_OVERLOAD * np.abs(energy).max() * capacity
        total_load = sum(application.load for application in grouped.fleet.applications)
        self.largest_multiple = float(capacity @ grouped.count) / total_load

    def counts(self, multiple: float) -> Counts:
        grouped = self._grouped
        edges, groups = np.arange(len(grouped.group)), len(grouped.groups)
        # The variables: each edge's share, then each group's members in use and members lacking.
        filled = sparse.coo_array((multiple * self._members, (grouped.group, edges)))
        routed = sparse.coo_array((np.ones(len(edges)), (grouped.application, edges)))
        members, nothing = (
            -sparse.eye_array(groups),
            sparse.coo_array((routed.shape[0], 2 * groups)),
        )
        cost = np.concatenate([multiple * self._running, self.standing, self._overload])
        whole = np.full(groups, groups <= MOST_INTEGER_GROUPS)
        result = milp(
            cost / np.abs(cost).max(),
            constraints=[
                LinearConstraint(sparse.hstack([filled, members, members]), ub=0),
                LinearConstraint(sparse.hstack([routed, nothing]), 1, 1),
            ],
            integrality=np.concatenate([np.zeros(len(edges)), whole, np.zeros(groups)]),
            bounds=Bounds(
                0, np.concatenate([np.ones(len(edges)), grouped.count, [np.inf] * groups])
            ),
            options={"node_limit": 200},  # not a time limit, which would make plans unrepeatable
        )
        if result.x is None:
            return tuple(map(len, grouped.groups))
        # A group with any share keeps a member, however little that share would fill it.
        shared = grouped.by_group(result.x[: len(edges)]) > 1e-6
        used = np.maximum(np.ceil(result.x[len(edges) : -groups] - 1e-6), shared)
        return tuple(np.where(self.standing > 0, used, grouped.count).astype(int).tolist())
