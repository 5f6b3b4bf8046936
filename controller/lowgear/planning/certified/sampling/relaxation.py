"""How long a queue takes to forget its state, which decides how long a run must be.

In heavy traffic the backlog is a reflected Brownian motion. Its relaxation time is about
σ² / (capacity − load)², where σ² = Σ λ m² (Ca + Cs) is the variance of the work that arrives in
a unit of time. Here it is counted in requests: that time, multiplied by the arrival rate.
"""

from __future__ import annotations

import numpy as np

from lowgear.fleet.model import Floats
from lowgear.planning.objectives import Objectives

# A server is slowed until its relaxation time is SLOWEST_RELAXATION × min(ε, 0.05) requests,
# but that limit on its utilisation is kept between these two.
MOST_UTILISATION, ALWAYS_ALLOWED = 0.98, 0.9
SLOWEST_RELAXATION = 1e6


class Relaxation:
    def __init__(self, objectives: Objectives, shares: Floats) -> None:
        self._objectives, grouped = objectives, objectives.grouped
        self._loads, self._cores = grouped.server_loads(shares), grouped.cores
        each = shares / grouped.count[grouped.group]
        arrival_scv = each * grouped.arrival_scv + 1 - each  # after random splitting
        variance = each * grouped.load * grouped.mean_work * (arrival_scv + grouped.work_scv)
        self._at_unit_spare = grouped.by_group(variance) * grouped.by_group(each * grouped.rate)

    def requests(self, speeds: Floats) -> Floats:
        """By group: the relaxation time at these speeds."""
        spare = np.maximum(self._cores * speeds - self._loads, 1e-9 * speeds)
        return np.asarray(self._at_unit_spare / spare**2)

    def slowest_level(self, group: int) -> float:
        """Any slower, and the queue would not reach its steady state in a run of usual length."""
        objectives, load = self._objectives, self._loads[group]
        strictest = objectives.allowed[objectives.of_edge[objectives.grouped.edges_of(group)]].min()
        capacity = least_capacity(load, self._at_unit_spare[group], strictest)
        return float(capacity / self._cores[group])


def least_capacity(load: Floats, at_unit_spare: Floats, strictest: float) -> Floats:
    """`at_unit_spare` is the relaxation time, in requests, with a spare capacity of 1."""
    spare = np.sqrt(at_unit_spare / (SLOWEST_RELAXATION * min(strictest, 0.05)))
    return np.asarray(np.clip(load + spare, load / MOST_UTILISATION, load / ALWAYS_ALLOWED))
