"""How many requests to simulate, and how far below ε to aim in view of the noise that leaves.

Late requests come in bursts. An objective's *dispersion* is the variance of its estimate as a
multiple of that for independent requests, so n requests give a relative standard error of
√(dispersion / (n ε)).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from lowgear.errors import PlanningError
from lowgear.fleet.model import Floats, Ints, Trace
from lowgear.planning.certified.sampling.allocation import Allocation
from lowgear.planning.objectives import APPLICATION, SERVER, Objectives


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
MOST_FOR_SPLITTING = 1.5  # times the budget, for pools that are cut into parts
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
        self, stage: Stage, allocation: Allocation, dispersion: Floats, levels: Floats
    ) -> Floats:
        """By group."""
        grouped, need = allocation.grouped, _requests_for_unit_error(allocation, dispersion)
        # The margin for noise costs the same share of power in any fleet, but time adds up.
        budget = stage.budget * max(1.0, self.fleet_groups / 10) ** 0.34
        budget *= min(len(grouped.groups) / self.fleet_groups, MOST_FOR_SPLITTING)
        strictness = strictness_of(allocation.objectives)
        traced = any(isinstance(a.traffic, Trace) for a in grouped.fleet.applications)
        finest = stage.finest * (TRACE_COARSENING if traced else 1.0)

        # Cube roots divide a budget so that the sum of the errors is least.
        part = np.cbrt(need) / max(np.cbrt(need).sum(), 1.0)
        wanted = self.effort * np.minimum(part * budget * strictness, need / finest**2)
        settled = SETTLED * allocation.relaxation.requests(levels) * stage.budget / PROOF.budget
        least = np.maximum(need / stage.coarsest**2, np.maximum(settled, FEWEST_REQUESTS))
        most = MOST_TIMES_BUDGET * max(self.effort, self.effort**0.5) * max(budget, stage.budget)
        wanted = np.minimum(np.maximum(wanted, least), most / 4) * (allocation.loads > 0)
        return np.asarray(wanted * min(1.0, most / wanted.sum()))


def strictness_of(objectives: Objectives) -> float:
    """A factor on a budget: far out in the tail a margin costs more power, so is worth time."""
    return float(np.clip((0.05 / objectives.allowed.min()) ** 0.5, 1, 8))


def _requests_for_unit_error(allocation: Allocation, dispersion: Floats) -> Floats:
    """By group. A relative error of r takes 1/r² times as many."""
    objectives = allocation.objectives
    parts = np.maximum(allocation.simulated_part, np.finfo(float).tiny)
    by_objective = (objectives.stated * dispersion / objectives.allowed)[objectives.of_edge]
    by_edge = np.maximum(
        by_objective[:, SERVER] * (allocation.shares > 0),
        by_objective[:, APPLICATION] * (allocation.shares / parts),
    )
    return np.maximum.reduceat(by_edge, allocation.grouped.first_edge[:-1])


def discounted(dispersion: Floats, late: Floats, targets: Floats) -> Floats:
    """The dispersion to size a run for: an objective far below its target needs less precision."""
    return np.asarray(dispersion * np.clip(1.5 * late / targets, 0.2, 1))


def relative_error(allocation: Allocation, dispersion: Floats, requests: Floats) -> Floats:
    """By objective, for a late share near its limit."""
    objectives = allocation.objectives
    by_edge = requests[allocation.grouped.group] * allocation.simulated_part
    seen = objectives.effective_requests(allocation.weights, by_edge[:, None])
    return np.asarray(np.sqrt(dispersion / (seen * objectives.allowed)))


def targets(
    allocation: Allocation, proof_error: Floats, tuning_error: Floats, level: float
) -> Floats:
    """The late shares to tune for, so that nine components in ten pass at confidence `level`."""
    objectives = allocation.objectives
    components = objectives.components(allocation.shares)
    in_force = np.bincount(
        components[objectives.in_force(allocation.shares)], minlength=len(components)
    )
    return targets_among(objectives, in_force[components], proof_error, tuning_error, level)


def targets_among(
    objectives: Objectives,
    together: ArrayLike,
    proof_error: Floats,
    tuning_error: Floats,
    level: float,
) -> Floats:
    """`together` is how many objectives have to pass in the same attempt."""
    luck = ndtri(1 - 0.1 / np.maximum(together, 1))
    margin = ndtri(level) * proof_error + luck * np.hypot(proof_error, tuning_error)
    return np.where(
        objectives.stated, objectives.allowed / (1 + np.maximum(margin, LEAST_MARGIN)), 1.0
    )


def require_precision(
    objectives: Objectives, in_force: Ints, errors: Floats, requests: float
) -> None:
    """Give up before a long test whose relative error would leave no room below ε."""
    worst = max(in_force, key=lambda i: errors[i], default=None)
    if worst is not None and errors[worst] > 0.45:
        more = (errors[worst] / 0.3) ** 2
        raise PlanningError(
            f"The objective of {objectives.name(worst)} cannot be certified: {requests:.2g} "
            "simulated requests would hold too few of its own to bound a late share of "
            f"{objectives.allowed[worst]:g}. Allow a larger violation"
            + (f", or raise --effort at least {more:.0f}-fold." if more < 1000 else ".")
        )
