"""The default solver: L-BFGS on the shares alone, with each server at its least speed."""

from __future__ import annotations

import numpy as np

from lowgear.fleet.model import Floats
from lowgear.planning.m2 import lbfgs
from lowgear.planning.m2.model import KNEE, LOAD, RATE, LeastSpeed, Model
from lowgear.planning.simplex import ShareRoots

MOST_ROUNDS = 12
INSIDE = 1e-5  # aim this far within the speed limit, since a penalty closes in from outside


def solve(model: Model, start: Floats, *, with_scipy: bool) -> Floats:
    """Shares at a local optimum. They break a server's limit only if no better were found."""
    cost = PenalisedCost(model, start)
    roots = cost.roots.roots(start)
    # Small fleets are solved to the last digit. In large ones the last 0.01% takes the longest.
    tolerance = 1e-15 if len(start) < 500 else 1e-6
    minimise = _scipy_lbfgs if with_scipy or len(start) < 500 else lbfgs.minimise
    for _ in range(MOST_ROUNDS):
        roots = minimise(cost, roots, tolerance)
        shares = cost.roots.shares(roots)
        if cost.tighten(shares):
            break
        roots = cost.roots.roots(0.999 * shares + 0.001 * start)  # a zero root cannot move
    return shares


def _scipy_lbfgs(cost: lbfgs.Cost, point: Floats, tolerance: float) -> Floats:
    from scipy.optimize import minimize

    options = {"ftol": tolerance / 10, "gtol": 0, "maxiter": lbfgs.MOST_STEPS, "maxcor": 6}
    return np.asarray(minimize(cost, point, jac=True, method="L-BFGS-B", options=options).x)


class PenalisedCost:
    """The logarithm of power above idle, with an augmented Lagrangian for each server's limits."""

    def __init__(self, model: Model, start: Floats) -> None:
        self._model = model
        grouped = model.grouped
        self.roots = ShareRoots(grouped, grouped.load / (start * grouped.load).sum())
        self._multipliers = np.zeros((2, len(grouped.groups)))
        self._penalty_weight = 10.0 / len(grouped.groups)
        # Keeps the logarithm finite when every server can run at its minimum, which costs nothing.
        fastest = model.energy(grouped.max_speed)[0] @ model.sums(start)[LOAD]
        self._offset = max(1e-4 * float(fastest), 1e-100)

    def __call__(self, roots: Floats) -> tuple[float, Floats]:
        model, grouped = self._model, self._model.grouped
        shares = self.roots.shares(roots)
        sums = model.sums(shares)
        least = LeastSpeed(model, sums)
        energy, energy_slope, _ = model.energy(np.maximum(least.value, grouped.min_speed))
        power = float(energy @ sums[LOAD]) + self._offset
        excess, starved_slope = self._excess(sums, least)
        forces = np.maximum(self._multipliers + self._penalty_weight * excess, 0)

        by_speed = np.where(least.value > grouped.min_speed, energy_slope * sums[LOAD] / power, 0)
        by_sum = least.gradient() * (by_speed + forces[0] / least.value)
        by_sum[LOAD] += energy / power
        by_sum[RATE] += forces[1] * starved_slope
        by_share = np.einsum("se,se->e", by_sum.take(grouped.group, axis=1), model.sum_slopes)
        cost = np.log(power) + (forces**2).sum() / (2 * self._penalty_weight)
        return float(cost), self.roots.gradient(roots, shares, by_share)

    def tighten(self, shares: Floats) -> bool:
        """Update the multipliers, and say whether the limits already hold."""
        sums = self._model.sums(shares)
        excess, _ = self._excess(sums, LeastSpeed(self._model, sums))
        self._multipliers = np.maximum(self._multipliers + self._penalty_weight * excess, 0)
        self._penalty_weight *= 4
        return bool(excess.max() <= INSIDE)

    def _excess(self, sums: Floats, least: LeastSpeed) -> tuple[Floats, Floats]:
        """How far each server is past its top speed and past a0 > 0; the latter's slope in λ."""
        model, rate = self._model, sums[RATE]
        taken = model.threshold - model.time_left(rate) + 1e-12 * model.threshold
        too_fast = np.log(least.value / model.grouped.max_speed)
        starved = np.log(taken / model.threshold) + 2 * KNEE
        slope = (model.theta[0] / 2 - 2 * model.k / rate**2) / taken
        return np.array([too_fast, starved]) + INSIDE, slope
