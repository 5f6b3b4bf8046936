"""How many requests to simulate, and how far below ε to aim in view of the noise that leaves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from lowgear.fleet.model import Floats, Trace
from lowgear.planning.certified.objectives import APPLICATION, SERVER
from lowgear.planning.certified.stations import Stations


@dataclass(frozen=True)
class Stage:
    """Precisions are the relative standard errors of a late share."""

    finest: float  # more would buy no power worth the time
    coarsest: float  # reached even beyond the budget, which is how a small ε runs longer
    budget: float  # requests for ten groups


SEARCH = Stage(finest=0.015, coarsest=0.6, budget=2.5e6)
TUNING = Stage(finest=0.008, coarsest=0.25, budget=1.4e7)
PROOF = Stage(finest=0.006, coarsest=0.15, budget=3.5e7)
LEAST_MARGIN = 0.035  # of ε; it costs under 1% of power, and keeps a plan off the very edge
FEWEST_REQUESTS = 5_000
SETTLED = 200  # relaxation times in a proof, so that its batches are independent
MOST_TIMES_BUDGET = 80  # for all groups together; one group may have a quarter of that
# A trace never recurs exactly, so the last percent of precision on it is not worth having.
TRACE_COARSENING = 4.0


@dataclass(frozen=True)
class Sizing:
    effort: float
    fleet_groups: int  # a part of a fleet gets its part of the whole fleet's budget

    def requests(
        self, stage: Stage, stations: Stations, dispersion: Floats, levels: Floats
    ) -> Floats:
        """By group."""
        grouped, need = stations.grouped, _requests_for_unit_error(stations, dispersion)
        # The margin for noise costs the same share of power in any fleet, but time adds up.
        budget = stage.budget * max(1.0, self.fleet_groups / 10) ** 0.45
        budget *= len(grouped.groups) / self.fleet_groups
        # Far out in the tail the same margin costs more power, so it is worth more time.
        strictness = np.clip((0.05 / stations.objectives.allowed.min()) ** 0.5, 1, 8)
        traced = any(isinstance(a.traffic, Trace) for a in grouped.fleet.applications)
        finest = stage.finest * (TRACE_COARSENING if traced else 1.0)

        # Cube roots divide a budget so that the sum of the errors is least.
        part = np.cbrt(need) / max(np.cbrt(need).sum(), 1.0)
        wanted = self.effort * np.minimum(part * budget * strictness, need / finest**2)
        settled = SETTLED * stations.relaxation(levels) * stage.budget / PROOF.budget
        least = np.maximum(need / stage.coarsest**2, np.maximum(settled, FEWEST_REQUESTS))
        most = MOST_TIMES_BUDGET * max(self.effort, self.effort**0.5) * max(budget, stage.budget)
        wanted = np.minimum(np.maximum(wanted, least), most / 4) * (stations.loads > 0)
        return np.asarray(wanted * min(1.0, most / wanted.sum()))


def _requests_for_unit_error(stations: Stations, dispersion: Floats) -> Floats:
    """By group. A relative error of r takes 1/r² times as many."""
    objectives = stations.objectives
    parts = np.maximum(stations.simulated_part, np.finfo(float).tiny)
    by_slot = (objectives.stated * dispersion / objectives.allowed)[objectives.slot]
    by_edge = np.maximum(
        by_slot[:, SERVER] * (stations.shares > 0),
        by_slot[:, APPLICATION] * (stations.shares / parts),
    )
    return np.maximum.reduceat(by_edge, stations.grouped.first_edge[:-1])


def eased(dispersion: Floats, late: Floats, aims: Floats) -> Floats:
    """The dispersion to size a run for: an objective far within its aim needs little precision."""
    return np.asarray(dispersion * np.clip(1.5 * late / aims, 0.2, 1))


def relative_error(stations: Stations, dispersion: Floats, requests: Floats) -> Floats:
    """By slot, for a late share near its limit."""
    objectives = stations.objectives
    by_edge = requests[stations.grouped.group] * stations.simulated_part
    seen = objectives.effective_requests(stations.weights, by_edge[:, None])
    return np.asarray(np.sqrt(dispersion / (seen * objectives.allowed)))


def aims(stations: Stations, proof_error: Floats, tuning_error: Floats, level: float) -> Floats:
    """The late shares to tune for, so that nine clusters in ten pass a bound at that level."""
    objectives = stations.objectives
    clusters = objectives.clusters(stations.shares)
    binding = np.bincount(clusters[objectives.binding(stations.shares)], minlength=len(clusters))
    luck = ndtri(1 - 0.1 / np.maximum(binding[clusters], 1))
    margin = ndtri(level) * proof_error + luck * np.hypot(proof_error, tuning_error)
    return np.where(
        objectives.stated, objectives.allowed / (1 + np.maximum(margin, LEAST_MARGIN)), 1.0
    )
