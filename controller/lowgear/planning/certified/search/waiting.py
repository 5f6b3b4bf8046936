"""The surrogate's part for a limit on workers: requests that are late because they had to wait.

The symbols are those of surrogate.py, and k is the number of workers.

    R = Σ p λ m² (1 + Cs) / (2 Σ p λ m)     the mean work that is left of a running request
    F = ρ^((k − c)/B)                       the chance that all workers are busy, if all cores are
    P = F ρ^(√(2c + 2) − 1)                 the chance of having to wait
    T = B R / (c x (1 − ρ))                 the mean wait of those that do
    late = P (1 + t/(TAIL·T))^−TAIL         where t ≈ δ − m/x is the time that is left for waiting

R is the same for every request on a server. That is why huge requests make tiny ones late.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lowgear.fleet.model import Floats
from lowgear.planning.objectives import Objectives
from lowgear.planning.simplex import soft_positive

TAIL = 12  # a little heavier than an exponential, so that a hopeless or easy case has a slope
FULLEST, LEAST_BURSTINESS = 0.999, 0.01
DIFFERENCE_STEP = 1e-6


class Queueing(NamedTuple):
    """By group."""

    utilisation: Floats  # ρ
    burstiness: Floats  # B
    residual: Floats  # R
    speed: Floats  # x


class Waiting:
    def __init__(self, objectives: Objectives, pooling: Floats | float) -> None:
        self._grouped = grouped = objectives.grouped
        workers = np.array([server.workers or np.inf for server in grouped.servers])
        self._cores, self._past_cores = grouped.cores * pooling, (workers - grouped.cores) * pooling
        self._judged = np.isfinite(objectives.thresholds)
        self._thresholds = np.where(self._judged, objectives.thresholds, 1.0)

    def all_workers_busy(self, rho: Floats, burstiness: Floats) -> Floats:
        """F."""
        exponent = self._past_cores / (burstiness + LEAST_BURSTINESS)
        return np.asarray(np.minimum(rho, FULLEST) ** exponent)

    def late(self, at: Queueing, correction: Floats) -> Floats:
        """By edge and column. A correction lengthens δ and lessens P by the same factor."""
        rho, cores, group = at.utilisation, self._cores, self._grouped.group
        chance = np.minimum(rho, 1) ** (np.sqrt(2 * cores + 2) - 1)
        chance *= self.all_workers_busy(rho, at.burstiness)
        spare = cores * at.speed * soft_positive(1 - rho, 1 - FULLEST)[0]
        wait = (at.burstiness + LEAST_BURSTINESS) * at.residual / spare
        eased = np.exp(np.clip(correction, -5, 5))
        threshold = self._thresholds * eased
        left = threshold**2 / (
            threshold + (self._grouped.mean_work / at.speed[..., group])[..., None]
        )
        tail = (1 + left / (TAIL * wait[..., group, None])) ** -TAIL
        return np.asarray(self._judged * chance[..., group, None] / eased * tail)

    def gradient(self, at: Queueing, correction: Floats, by_late: Floats) -> Queueing:
        """The derivatives of Σ by_late·late in the logarithm of each term.

        Groups do not affect one another, so one forward difference serves them all at once.
        """
        nudges = 1 + DIFFERENCE_STEP * np.eye(len(at), len(at) + 1)  # the last point has none
        points = Queueing(*map(np.outer, nudges, at))
        *nudged, here = (by_late * self.late(points, correction)).sum(axis=-1)
        return Queueing(*(self._grouped.by_group(n - here) / DIFFERENCE_STEP for n in nudged))
