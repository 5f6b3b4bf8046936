"""Confidence bounds on late shares.

Late requests come in clusters, so the binomial formula is far too hopeful. The spread between
long batches gives the true variance. It is turned into an effective number of independent
requests, for which the Clopper-Pearson bound holds (Korn and Graubard's method). Unlike a
normal interval, that stays wide when few requests, or none, were late.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaincinv, ndtri, stdtrit

from lowgear.fleet.model import Floats

# A run with few late requests says little about their clusters. It is treated as if it had also
# seen this many late requests, in clusters of this size; or one cluster, if those are larger.
PRIOR_LATE = 10.0
PRIOR_CLUSTER = 10.0


@dataclass(frozen=True)
class Shares:
    """Estimates of several late shares."""

    value: Floats
    variance: Floats
    requests: Floats
    batches: Floats
    prior_cluster: Floats | float = PRIOR_CLUSTER

    @property
    def dispersion(self) -> Floats:
        """The variance, as a multiple of that of independent requests."""
        binomial = self.value * (1 - self.value)
        events = binomial * self.requests
        seen = np.where(events > 0, self.variance * self.requests**2, 0.0)  # times their dispersion
        prior_late = np.maximum(self.prior_cluster, PRIOR_LATE)
        blended = (seen + self.prior_cluster * prior_late) / (events + prior_late)
        return np.maximum(blended, 1.0)

    def upper(self, confidence: ArrayLike) -> Floats:
        late, timely = self._effective_counts(confidence)
        return np.where(timely > 0, betaincinv(late + 1, timely, confidence), 1.0)

    def lower(self, confidence: float) -> Floats:
        late, timely = self._effective_counts(confidence)
        return np.where(late > 0, betaincinv(late, timely + 1, 1 - confidence), 0.0)

    def _effective_counts(self, confidence: ArrayLike) -> tuple[Floats, Floats]:
        # Student's t pays for having estimated the variance.
        penalty = stdtrit(np.maximum(self.batches - 1, 1), confidence) / ndtri(confidence)
        effective = self.requests / self.dispersion / penalty**2
        return self.value * effective, (1 - self.value) * effective


def ratio(top: Floats, bottom: Floats) -> tuple[Floats, Floats]:
    """Each row's ratio of totals over its batches, and each batch's part of that ratio's error."""
    totals = np.maximum(bottom.sum(axis=-1), np.finfo(float).tiny)
    value = top.sum(axis=-1) / totals
    return value, (top - value[..., None] * bottom) / totals[..., None]


def variance(errors: Floats) -> Floats:
    """The variance of an estimate, from the batches' parts of its error."""
    batches = errors.shape[-1]
    return np.asarray((errors**2).sum(axis=-1) * batches / max(batches - 1, 1))


def late_shares(late: Floats, done: Floats) -> Shares:
    """One share for each row; the columns are batches."""
    value, errors = ratio(late, done)
    return Shares(value, variance(errors), done.sum(axis=1), np.full(len(done), done.shape[1]))


def half_width(errors: Floats) -> float:
    """Half of the 95% interval of one ratio."""
    return float(stdtrit(max(len(errors) - 1, 1), 0.975) * np.sqrt(variance(errors)))
