"""Shares and speeds together, on the surrogate: L-BFGS-B with an augmented Lagrangian.

It minimises ln(power), subject to ln(late share / target) ≤ 0 for each objective and a limit on
each group's utilisation. The variables are the shares' roots (see `ShareRoots`), then each group's
ln(speed), scaled so that all have a like curvature.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, minimize

from lowgear.fleet.model import Floats
from lowgear.planning.certified.sampling.relaxation import MOST_UTILISATION
from lowgear.planning.certified.search.surrogate import TINY, Prediction, Surrogate
from lowgear.planning.certified.tuning.speeds import worthwhile_speeds
from lowgear.planning.objectives import APPLICATION, SERVER
from lowgear.planning.simplex import ShareRoots

FIRST_AIM = 0.95  # of ε, until simulation shows how much margin the test will need
CLOSE_ENOUGH = 0.01  # in the logarithm of a late share
MOST_WAVES = 5  # in which groups are fixed to their frequency steps
OVERLOAD_WEIGHT = 10.0  # makes 1% of utilisation count as much as 10% of a late share


@dataclass(frozen=True)
class Solution:
    shares: Floats
    levels: Floats
    power: float  # above idle
    miss: float  # the largest breach of a constraint, as a logarithm

    @property
    def rank(self) -> tuple[float, float]:
        return (self.miss if self.miss > 3 * CLOSE_ENOUGH else 0.0), self.power


class Optimiser:
    """`balanced` are the shares that even out utilisation. No limit on it is set below theirs."""

    def __init__(self, surrogate: Surrogate, targets: Floats, balanced: Floats) -> None:
        self._surrogate, self._targets = surrogate, targets
        self._objectives, self._grouped = surrogate.objectives, surrogate.grouped
        grouped = self._grouped
        fullest = float(grouped.utilisation(balanced).max()) * 1.0005
        self._log_most = np.log(max(MOST_UTILISATION - 0.005, fullest))
        # An application matters by its load and by its rate, and even the least matters a little.
        start = grouped.equal_shares()
        parts = np.array([grouped.load, grouped.rate, np.ones_like(start)])
        self._importance: Floats = (np.array([0.7, 0.25, 0.05]) / (parts @ start)) @ parts
        self._roots = ShareRoots(grouped, self._importance)
        self._application_weight = grouped.by_application(self._importance * start)
        self._speed_scale = 5 * np.sqrt(grouped.by_group(self._importance * start) + 1e-9)
        slowest, fastest = np.log([surrogate.energy.lowest, grouped.max_speed])
        energy = surrogate.energy(slowest)[0], surrogate.energy(fastest)[0]
        scale = np.abs(energy[1]) @ grouped.by_group(start * grouped.load)
        # Keeps the logarithm of power finite where the slowest speeds cost nothing above idle.
        self._offset = 1e-3 * scale - min(0.0, energy[0].min()) * (start @ grouped.load) + 1e-100

    def optima(self, starts: Sequence[Floats]) -> list[Solution]:
        """The different places that the starts lead to, best first."""
        lowest, highest = self._surrogate.energy.lowest, self._grouped.max_speed
        found: list[Solution] = []
        solutions = [self._solve(start, None, lowest, highest) for start in starts]
        for solution in sorted(solutions, key=lambda solution: solution.rank):
            if all(np.abs(solution.shares - other.shares).max() > 0.05 for other in found):
                found.append(solution)
        return found

    def on_steps(self, solution: Solution) -> Solution:
        """Fix the stepped groups to steps, a few at a time, and let the shares adapt."""
        grouped, used = self._grouped, self._grouped.by_group(solution.shares * self._importance)
        lowest, highest = self._surrogate.energy.lowest, grouped.max_speed
        steps = {g: worthwhile_speeds(s, 1) for g, s in enumerate(grouped.servers) if s.speed.steps}
        largest_first = sorted(steps, key=lambda group: -used[group])
        for wave in np.array_split(largest_first, min(len(steps), MOST_WAVES)) if steps else []:
            tried = []
            for speeds in _roundings([steps[group] for group in wave], solution.levels[wave]):
                low, high = lowest.copy(), highest.copy()
                low[wave] = high[wave] = speeds
                tried.append((self._solve(solution.shares, solution.levels, low, high), low, high))
            solution, lowest, highest = min(tried, key=lambda attempt: attempt[0].rank)
        return solution

    def least_levels(self, shares: Floats) -> Floats:
        """Levels at which each group alone would keep each target that it has a part in."""
        grouped, weights = self._grouped, self._objectives.weights(shares)
        per_late = weights[:, SERVER, None] / self._targets[self._objectives.of_edge]
        low, high = np.log(self._surrogate.energy.lowest), np.log(grouped.max_speed)
        for _ in range(14):
            middle = (low + high) / 2
            prediction = self._surrogate.predict(shares, middle)
            worst = np.maximum(*(grouped.by_group(use) for use in (prediction.late * per_late).T))
            too_slow = (worst > 1) | (prediction.utilisation > MOST_UTILISATION)
            low, high = np.where(too_slow, middle, low), np.where(too_slow, high, middle)
        return np.asarray(np.exp(high))

    def _solve(
        self, start: Floats, levels: Floats | None, lowest: Floats, highest: Floats
    ) -> Solution:
        grouped, scale, edges = self._grouped, self._speed_scale, len(start)
        start = 0.99 * start + 0.01 * grouped.equal_shares()  # a zero root cannot move
        levels = self.least_levels(start) if levels is None else levels
        point = np.append(
            self._roots.roots(start), np.log(np.clip(levels, lowest, highest)) * scale
        )
        free = np.full(edges, np.inf)
        bounds = Bounds(
            np.append(-free, np.log(lowest) * scale), np.append(free, np.log(highest) * scale)
        )
        multipliers, penalty_weight = np.zeros(len(self._targets) + len(scale)), 1.0
        options = {"maxiter": 150, "ftol": 3e-7, "gtol": 0, "maxcor": 8}
        for attempt in range(6):
            arguments = multipliers, penalty_weight
            point = minimize(
                self._cost, point, arguments, "L-BFGS-B", jac=True, bounds=bounds, options=options
            ).x
            shares, log_speed = self._roots.shares(point[:edges]), point[edges:] / scale
            prediction = self._surrogate.predict(shares, log_speed)
            breach = self._breaches(prediction, self._objectives.weights(shares))[1]
            in_use = grouped.by_group(self._pruned(shares)) > 0
            miss = breach[np.concatenate([in_use, grouped.mass > 0, in_use])].max()
            if attempt and miss < CLOSE_ENOUGH:
                break
            multipliers = np.maximum(multipliers + penalty_weight * breach, 0)
            penalty_weight *= 3
        power = self._surrogate.energy(log_speed)[0] @ grouped.by_group(shares * grouped.load)
        return Solution(self._pruned(shares), np.exp(log_speed), float(power), float(miss))

    def _pruned(self, shares: Floats) -> Floats:
        """Without the tiny shares that the solver was still driving to zero."""
        grouped = self._grouped
        fair = grouped.normalised(grouped.capacity[grouped.group])
        return grouped.normalised(np.where(shares < 0.005 * fair, 0.0, shares))

    def _breaches(self, prediction: Prediction, weights: Floats) -> tuple[Floats, Floats]:
        """The late shares; and how far each of them, then each utilisation, is too high."""
        late = self._objectives.total(weights * prediction.late) + 1e-4 * self._targets
        overload = OVERLOAD_WEIGHT * (np.log(prediction.utilisation) - self._log_most)
        return late, np.append(np.log(late / self._targets), overload)

    def _cost(
        self, point: Floats, multipliers: Floats, penalty_weight: float
    ) -> tuple[float, Floats]:
        grouped, groups = self._grouped, len(self._grouped.groups)
        roots, log_speed = point[:-groups], point[-groups:] / self._speed_scale
        shares = self._roots.shares(roots)
        prediction = self._surrogate.predict(shares, log_speed)
        weights = self._objectives.weights(shares)
        late, breach = self._breaches(prediction, weights)
        force = np.maximum(multipliers + penalty_weight * breach, 0)
        penalty = (force**2 - multipliers**2) / (2 * penalty_weight)
        # A server's penalties shrink with its use, since an unused server has nothing to keep.
        use = grouped.by_group(shares * self._importance)
        weight = np.concatenate([use, self._application_weight, use])
        energy, energy_slope = self._surrogate.energy(log_speed)
        loads = grouped.by_group(shares * grouped.load)
        power = energy @ loads + self._offset

        pull = weight * force
        by_late = (pull[:-groups] / late)[self._objectives.of_edge]
        by_share, by_speed = self._surrogate.gradient(
            shares, prediction, by_late * weights, OVERLOAD_WEIGHT * pull[-groups:]
        )
        # A share also moves an objective directly, by changing its edge's weight in it.
        rates = grouped.by_group(shares * grouped.rate) + TINY
        above_mean = prediction.late[:, SERVER] - late[grouped.group]
        by_share += by_late[:, SERVER] * (above_mean * grouped.rate / rates[grouped.group])
        by_share += by_late[:, APPLICATION] * prediction.late[:, APPLICATION]
        by_share += (penalty[:groups] + penalty[-groups:])[grouped.group] * self._importance
        by_share += energy[grouped.group] * grouped.load / power
        by_speed += energy_slope * loads / power
        gradient = np.append(
            self._roots.gradient(roots, shares, by_share), by_speed / self._speed_scale
        )
        return float(np.log(power) + weight @ penalty), gradient


def _roundings(steps: list[Floats], levels: Floats) -> list[tuple[float, ...]]:
    """The levels rounded down, to the nearest step, and up; each outcome once."""
    options = []
    for own, level in zip(steps, levels, strict=True):
        up = own[min(int(np.searchsorted(own, level * (1 - 1e-6))), len(own) - 1)]
        down = own[max(int(np.searchsorted(own, level * (1 + 1e-6))) - 1, 0)]
        options.append((down, down if level - down < up - level else up, up))
    return list(dict.fromkeys(zip(*options, strict=True)))
