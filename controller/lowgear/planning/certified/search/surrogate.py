"""A smooth, cheap stand-in for the simulator, from which the search takes its gradients.

It only has to have about the right slopes. Simulation corrects its value on every edge, and has
the last word on every speed, so no constant here can make a certificate wrong.

A server has c cores of speed x. From each application it gets a share p of requests that have
rate λ, mean work m, and SCVs Ca (gaps) and Cs (work). Summing over the applications:

    ρ = Σ p λ m / (c x)                              utilisation
    B = Σ p λ m² (Cr + Cs) / Σ p λ m² (1 + Cs)       burstiness; 1 for Poisson arrivals
    Cr = r + p (Ca − r)                              the gaps' SCV after routing; r = 1 if random

A request's response time is its work over x, times a slowdown from sharing the cores:

    W = B / (c (1 − ρ))                              the extra slowdown while cores are shared
    E = W ρ^(√(2c + 2) − 1)                          its mean (Sakasegawa's approximation)
    v = ln(1 + SLOWDOWN_SPREAD E W / (1 + E)²)       the variance of ln(slowdown)
    μ = ln(1 + E) − v/2                              its mean

For one core and Poisson arrivals, 1 + E is the exact mean slowdown, 1/(1 − ρ). Taking the work
and the slowdown as independent and lognormal gives the share that takes δ or longer:

    σ² = ln(1 + Cs) + v + LEAST_VARIANCE
    z = (ln δ − ln(median work) + correction + ln x − μ) / σ
    late = Φ(−z)

waiting.py adds what a limit on workers does. Behind a least-requests balancer a server is helped
out by its neighbours, so there c in W and E is multiplied by a factor for *pooling*.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from lowgear.fleet.model import Floats
from lowgear.planning.certified.sampling.sequences import takes_a_sequence
from lowgear.planning.certified.search.energy import EnergyCurves
from lowgear.planning.certified.search.waiting import Queueing, Waiting
from lowgear.planning.objectives import Objectives
from lowgear.planning.simplex import soft_positive

# These two are heuristics. The first scales the slowdown's variance. The second is how much of a
# random draw's variability one balancer's sequence removes; k balancers remove 1/√k of that.
SLOWDOWN_SPREAD = 0.6
SEQUENCE_GAIN = 0.9
LEAST_VARIANCE = 0.05**2  # keeps a slope where every request is alike
LEAST_SPARE = 0.002  # below this, 1 − ρ is bent to stay positive, so that overload has a slope
NO_THRESHOLD = 1e3  # stands in for ln ∞ where no objective is stated
LARGEST_Z_SQUARED = 1400  # beyond it, the normal density underflows
DIFFERENCE_STEP = 1e-6
TINY = 1e-200  # keeps the sums of an unused group from being zero
# How many simulated late requests the surrogate's own prediction is worth, in each pass of
# `correct`: little when whole groups are shifted, and more when single edges are.
GROUP_PRIOR, EDGE_PRIOR = 1.0, 20.0
LEAST_LATE, MOST_LATE = 1e-9, 1 - 1e-4  # keep z finite


@dataclass(frozen=True)
class Prediction:
    """The late shares, with the terms of the formulas that their gradient needs."""

    late: Floats  # by edge and column, as is z
    z: Floats
    deviation: Floats  # σ, by edge
    utilisation: Floats  # ρ, by group, as are the rest
    burstiness: Floats  # B
    second_moment: Floats  # B's denominator
    queueing: Queueing | None  # with a limit on workers


class Surrogate:
    def __init__(self, objectives: Objectives, smooth: bool, pooling: Floats | float = 1.0) -> None:
        self.objectives, self.grouped = objectives, objectives.grouped
        grouped, fleet = self.grouped, self.grouped.fleet
        self.energy = EnergyCurves(grouped)
        self._cores = grouped.cores * pooling
        limited = any(server.workers for server in grouped.servers)
        self._waiting = Waiting(objectives, pooling) if limited else None
        self._work_variance = np.log1p(grouped.work_scv)
        log_median = np.log(grouped.mean_work) - self._work_variance / 2
        self._slack = np.minimum(np.log(objectives.thresholds) - log_median[:, None], NO_THRESHOLD)
        self.correction = np.zeros_like(self._slack)
        balancers = np.array([fleet.balancer_count(a.name) for a in fleet.applications])
        sequenced = np.array([smooth and takes_a_sequence(a) for a in fleet.applications])
        routing_scv = (1 - SEQUENCE_GAIN * sequenced / np.sqrt(balancers))[grouped.application]  # r
        # An edge with share s adds s·(linear + s·square) to B's numerator, as p = s / members.
        self._linear = grouped.load * grouped.mean_work * (routing_scv + grouped.work_scv)
        self._square = grouped.load * grouped.mean_work * (grouped.arrival_scv - routing_scv)
        self._square /= grouped.count[grouped.group]

    def predict(self, shares: Floats, log_speed: Floats) -> Prediction:
        grouped, group = self.grouped, self.grouped.group
        # Never 0, so that it has a logarithm.
        utilisation = grouped.server_loads(shares) / (grouped.cores * np.exp(log_speed)) + 1e-30
        second_moment = grouped.by_group(shares * grouped.second_moment) + TINY
        variability = grouped.by_group(shares * (self._linear + shares * self._square))
        burstiness = variability / second_moment
        mean, variance = self._log_slowdown(utilisation, burstiness)
        deviation = np.sqrt(self._work_variance + variance[group] + LEAST_VARIANCE)
        slack = self._slack + self.correction + (log_speed - mean)[group, None]
        z = slack / deviation[:, None]
        late, queueing = ndtr(-z), None
        if self._waiting:
            residual = second_moment / (2 * grouped.by_group(shares * grouped.load) + TINY)
            queueing = Queueing(utilisation, burstiness, residual, np.exp(log_speed))
            late = late + self._waiting.late(queueing, self.correction)
        return Prediction(late, z, deviation, utilisation, burstiness, second_moment, queueing)

    def gradient(
        self, shares: Floats, at: Prediction, by_late: Floats, by_log_rho: Floats
    ) -> tuple[Floats, Floats]:
        """The gradient of Σ by_late·late + Σ by_log_rho·ln ρ, in the shares and in ln x.

        This is the chain rule, run backwards through `predict`. Each `by_a` is the derivative of
        that sum with respect to a.
        """
        grouped, group, step = self.grouped, self.grouped.group, DIFFERENCE_STEP
        rho, burstiness, deviation = at.utilisation, at.burstiness, at.deviation
        # ∂late/∂z = −φ(z);  ∂z/∂slack = 1/σ, where slack is z's numerator;  ∂z/∂v = −z/(2σ²)
        by_z = -by_late * np.exp(-np.minimum(at.z**2, LARGEST_Z_SQUARED) / 2) / np.sqrt(2 * np.pi)
        by_slack = grouped.by_group(by_z.sum(axis=1) / deviation)
        by_variance = -grouped.by_group((by_z * at.z).sum(axis=1) / (2 * deviation**2))
        # μ and v depend on ρ and B alone, so two forward differences serve all groups at once.
        mean, variance = self._log_slowdown(
            np.array([rho, rho * (1 + step), rho]),
            np.array([burstiness, burstiness, burstiness + step]),
        )
        here, busier, burstier = by_variance * variance - by_slack * mean
        by_log_rho = by_log_rho + (busier - here) / step
        by_burstiness, by_log_speed = (burstier - here) / step, by_slack
        loads, by_share = grouped.by_group(shares * grouped.load) + TINY, np.zeros_like(shares)
        if self._waiting and at.queueing:
            by = self._waiting.gradient(at.queueing, self.correction, by_late)
            by_log_rho, by_log_speed = by_log_rho + by.utilisation, by_log_speed + by.speed
            by_burstiness += by.burstiness / (burstiness + TINY)
            # ∂ln R/∂s = λ m² (1 + Cs) / Σ s λ m² (1 + Cs) − λ m / Σ s λ m
            by_share += (by.residual / at.second_moment)[group] * grouped.second_moment
            by_share -= (by.residual / loads)[group] * grouped.load
        by_variability = by_burstiness / at.second_moment
        # ∂ln ρ/∂s = λ m / Σ s λ m;  ∂B/∂s = (∂numerator/∂s − B ∂denominator/∂s) / denominator
        slope = self._linear + 2 * shares * self._square - burstiness[group] * grouped.second_moment
        by_share += (by_log_rho / loads)[group] * grouped.load + by_variability[group] * slope
        # ∂slack/∂ln x = 1 directly, and ∂ln ρ/∂ln x = −1
        return by_share, by_log_speed - by_log_rho

    def correct(self, shares: Floats, levels: Floats, late: Floats, done: Floats) -> None:
        """Shift each edge's z so that the prediction at this point matches what was simulated.

        Two passes shift whole groups, so that an edge with few late requests follows its group.
        The last shifts each edge alone. `late` counts by edge and column, and `done` by edge.
        """
        grouped = self.grouped
        done = done[:, None] * np.isfinite(self.objectives.thresholds)
        for whole_groups in (True, True, False):
            prediction = self.predict(shares, np.log(levels))
            expected = np.clip(prediction.late, LEAST_LATE, MOST_LATE)
            prior = GROUP_PRIOR if whole_groups else EDGE_PRIOR
            # The posterior mean, as if `prior` more late requests had come at the expected share.
            # The second term keeps a tiny prediction from outweighing many that were seen.
            blended = np.maximum(
                (late + prior) / (done + prior / expected), (late - prior) / np.maximum(done, 1)
            )
            z = -ndtri(expected) if self._waiting else prediction.z
            gap = -ndtri(np.minimum(blended, MOST_LATE)) - z
            # Where a late request was neither seen nor expected, there is nothing to learn.
            evidence = late + done * expected
            shift = np.where(evidence > 1, gap * prediction.deviation[:, None], 0.0)
            if whole_groups:
                # Each group's weighted mean, with the fleet's mean counted as one more request.
                totals = grouped.by_group((shift * evidence).sum(axis=1))
                weights = grouped.by_group(evidence.sum(axis=1))
                typical = totals.sum() / (weights.sum() + 1)
                shift = ((totals + typical) / (weights + 1))[grouped.group, None]
            self.correction += shift

    def _log_slowdown(self, rho: Floats, burstiness: Floats) -> tuple[Floats, Floats]:
        """μ and v. Above ρ = 1 the power of ρ gives way to ρ itself, which grows gently."""
        cores = self._cores
        when_sharing = burstiness / (cores * soft_positive(1 - rho, LEAST_SPARE)[0])
        if self._waiting:  # requests that wait do not slow the others down
            when_sharing = when_sharing * (1 - self._waiting.all_workers_busy(rho, burstiness))
        sharing = np.where(rho < 1, np.minimum(rho, 1) ** (np.sqrt(2 * cores + 2) - 1), rho)
        extra = when_sharing * sharing
        variance = np.log1p(SLOWDOWN_SPREAD * extra * when_sharing / (1 + extra) ** 2)
        return np.log1p(extra) - variance / 2, variance
