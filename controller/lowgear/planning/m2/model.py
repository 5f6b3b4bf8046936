"""(M2)'s bound on the response time, solved for the speed, with its derivatives.

The bound depends on four sums for each server: its arrival rate λ, its load w, the second
moment q of its work per unit of time, and N, which adds up the variability of its arrivals.
Times (1 − ρ), the bound is the quadratic G(x) = a0 x² − a1 x − a2 ≥ 0 in the speed x.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from lowgear.fleet.model import Floats, PowerFormula
from lowgear.fleet.policy import Theta
from lowgear.planning.groups import GroupedFleet
from lowgear.planning.simplex import soft_positive

RATE, LOAD, MOMENT, VARIABILITY = range(4)
THETA_THRESHOLD = 5.0  # θ0 is in time², and is stated for this threshold
KNEE = 1e-6  # below this share of δ, a0 is no longer the model's


class Model:
    def __init__(self, grouped: GroupedFleet, thetas: Mapping[float, Theta]) -> None:
        self.grouped = grouped
        slos = [slo for server in grouped.servers if (slo := grouped.fleet.objective_of(server))]
        formulas = [s.power for s in grouped.servers if isinstance(s.power, PowerFormula)]
        self.threshold = np.array([slo.threshold for slo in slos], float)
        self.theta = np.array([thetas[slo.violation].values for slo in slos]).T.copy()
        self.theta[0] *= (self.threshold / THETA_THRESHOLD) ** 2
        self.k = 1 + self.theta[3] / 2
        self.coefficient = np.array([formula.coefficient for formula in formulas], float)
        self.exponent = np.array([formula.exponent for formula in formulas], float)
        self._at_idle = grouped.min_speed**self.exponent
        # How much each edge's share adds to each sum.
        moment, variability = grouped.second_moment, grouped.arrival_scv - 1
        self.sum_slopes = np.array([grouped.rate, grouped.load, moment, variability])

    def sums(self, shares: Floats) -> Floats:
        shares = np.maximum(shares, 1e-15)  # the bound divides by the rate
        sums = np.array([self.grouped.by_group(slope * shares) for slope in self.sum_slopes])
        sums[VARIABILITY] += np.diff(self.grouped.first_edge)
        return np.asarray(np.maximum(sums, 1e-100))

    def energy(self, speed: Floats) -> tuple[Floats, Floats, Floats]:
        """Energy above idle per unit of work, and its first two derivatives."""
        n, idle = self.exponent, self._at_idle
        busy, scale = speed**n, self.coefficient / speed
        return (
            scale * (busy - idle),
            scale / speed * ((n - 1) * busy + idle),
            scale / speed**2 * ((n - 1) * (n - 2) * busy - 2 * idle),
        )

    def time_left(self, rate: Floats) -> Floats:
        """a0: what is left of the threshold at an infinite speed. It must be positive."""
        return np.asarray(self.threshold - self.theta[0] * rate / 2 - 2 * self.k / rate)


class LeastSpeed:
    """The larger root of G for given sums. Its derivatives follow from G(x, sums) = 0."""

    def __init__(self, model: Model, sums: Floats) -> None:
        self._model, self._sums = model, sums
        rate, load, moment, variability = sums
        _, theta1, theta2, _ = model.theta
        self._a0, self._bend = soft_positive(model.time_left(rate), KNEE * model.threshold)
        self._a0_slope = 2 * model.k / rate**2 - model.theta[0] / 2
        self._mix = (theta1 * variability - theta2) / 2 - 3 * model.k
        a1 = load * (self._mix / rate + model.threshold) + theta2 * moment / (2 * load)
        a2 = model.k * load**2 / rate
        self._g_x = np.sqrt(a1**2 + 4 * self._a0 * a2)
        self.value: Floats = (a1 + self._g_x) / (2 * self._a0)

    def gradient(self) -> Floats:
        """By sum and server."""
        model, x, mix = self._model, self.value, self._mix
        rate, load, moment, _ = self._sums
        _, theta1, theta2, _ = model.theta
        g = [
            self._bend * self._a0_slope * x**2 + load * (x * mix + model.k * load) / rate**2,
            x * (theta2 * moment / (2 * load**2) - model.threshold)
            - (x * mix + 2 * model.k * load) / rate,
            -x * theta2 / (2 * load),
            -x * load * theta1 / (2 * rate),
        ]
        return np.asarray(-np.array(g) / self._g_x)

    def hessian(self) -> Floats:
        """By sum, sum and server."""
        model, x, mix, k = self._model, self.value, self._mix, self._model.k
        rate, load, moment, _ = self._sums
        _, theta1, theta2, _ = model.theta
        tail_curvature = np.where(self._bend < 1, 2 * self._bend**2 / self._a0, 0.0)
        a0_curvature = tail_curvature * self._a0_slope**2 - self._bend * 4 * k / rate**3
        g_sx = np.array(
            [
                2 * self._bend * self._a0_slope * x + load * mix / rate**2,
                theta2 * moment / (2 * load**2) - mix / rate - model.threshold,
                -theta2 / (2 * load),
                -load * theta1 / (2 * rate),
            ]
        )
        g_ss = np.zeros((4, 4, len(x)))
        g_ss[RATE, RATE] = a0_curvature * x**2 - 2 * load * (x * mix + k * load) / rate**3
        g_ss[LOAD, LOAD] = -2 * k / rate - x * theta2 * moment / load**3
        g_ss[RATE, LOAD] = g_ss[LOAD, RATE] = (x * mix + 2 * k * load) / rate**2
        g_ss[RATE, VARIABILITY] = g_ss[VARIABILITY, RATE] = x * load * theta1 / (2 * rate**2)
        g_ss[LOAD, MOMENT] = g_ss[MOMENT, LOAD] = x * theta2 / (2 * load**2)
        g_ss[LOAD, VARIABILITY] = g_ss[VARIABILITY, LOAD] = -x * theta1 / (2 * rate)
        slope = self.gradient()
        cross = g_sx[:, None] * slope[None]
        curvature = 2 * self._a0 * slope[:, None] * slope[None]
        return np.asarray(-(g_ss + cross + cross.swapaxes(0, 1) + curvature) / self._g_x)
