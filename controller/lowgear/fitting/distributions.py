"""Fit distributions to requests, and judge whether they do the requests justice."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from lowgear.fleet.model import Distribution, Floats, Renewal

_LEVELS = np.linspace(0, 1, 101)
_STEADY_SCV = 1e-4
_WILD_SCV = 20  # beyond this, a few values decide everything
_MISFIT = 0.2  # the share of the total that a family may misplace, beyond chance
_LEAST_RUNS = 8
_STANDARD_ERRORS = 5
_BURSTY_RATIO = 1.5
_NOTICEABLE_SWING = 0.03


def fit_renewal(times: Floats, works: Floats, period: float) -> tuple[Renewal, str | None]:
    """The best distributions for sorted requests, and the reason to distrust them if any.

    `times` and `period` are in seconds.
    """
    # The last gap wraps round, so that an application which is silent for long shows it.
    gaps = np.diff(times, append=times[0] + period)
    (interarrival, gap_misfit), (work, work_misfit) = _best_fit(gaps), _best_fit(works)
    doubt = (
        _dependence(gaps, works, interarrival.scv + work.scv)
        or _shape_doubt("its gaps", interarrival, gap_misfit, len(gaps))
        or _shape_doubt("its sizes", work, work_misfit, len(works))
    )
    return Renewal(interarrival, work), doubt


def _best_fit(values: Floats) -> tuple[Distribution, float]:
    """The family that fits best with the values' own mean and SCV, and its misfit."""
    mean = float(values.mean())
    scv = float(values.var()) / mean**2
    if scv < _STEADY_SCV:
        return Distribution("deterministic", mean, 0.0), 0.0
    totals = np.concatenate([[0], np.sort(values)])
    np.cumsum(totals, out=totals)
    observed = totals[np.rint(_LEVELS * len(values)).astype(int)] / totals[-1]
    levels = np.rint(_LEVELS * len(values)) / len(values)
    fits = [Distribution("lognormal", mean, scv), Distribution("gamma", mean, scv)]
    if abs(scv - 1) < min(0.1, 0.01 + 5 / math.sqrt(len(values))):
        fits[1] = Distribution("exponential", mean, 1.0)
    misfits = [float(abs(np.diff(observed - _lorenz(fit, levels))).sum()) for fit in fits]
    return fits[int(np.argmin(misfits))], min(misfits)


def _lorenz(distribution: Distribution, levels: Floats) -> Floats:
    """The share of the total that the smallest `levels` of the values hold.

    Queues feel where the total lies, and not how a log rounded its smallest values.
    """
    if distribution.kind == "lognormal":
        sigma = math.sqrt(math.log1p(distribution.scv))
        return np.asarray(special.ndtr(special.ndtri(levels) - sigma))
    shape = 1 / distribution.scv
    return np.asarray(special.gammainc(shape + 1, special.gammaincinv(shape, levels)))


def _shape_doubt(subject: str, fit: Distribution, misfit: float, count: int) -> str | None:
    if fit.scv > _WILD_SCV:
        return f"{subject} vary too wildly (SCV {fit.scv:,.0f})"
    if misfit > _MISFIT + 3 * math.sqrt(fit.scv / count):
        return f"{subject} follow no family that Lowgear knows"
    return None


def _dependence(gaps: Floats, works: Floats, variance: float) -> str | None:
    """Whether work piles up over runs of requests more than independent draws would let it."""
    excess = works / works.mean()
    excess -= gaps / gaps.mean()
    findings = list(_excess_swings(excess, max(variance, _STEADY_SCV)))
    if not findings:
        return None
    ratio, run = max(findings)
    seconds = float(f"{run * gaps.mean():.2g}")
    return (
        f"it is too bursty or uneven (over {seconds:g} s, its load varies "
        f"{math.sqrt(ratio):.1f} times as much as that of independent requests)"
    )


def _excess_swings(excess: Floats, variance: float) -> Iterator[tuple[float, int]]:
    """Yield each length of run whose sums vary too much, after the ratio of the variances."""
    squares = excess * excess
    kurtosis = float(squares @ squares) / len(excess) / variance**2
    run, sums = 1, excess
    while len(sums) >= 2 * _LEAST_RUNS:
        run, sums = 2 * run, sums[:-1:2] + sums[1::2]
        ratio = float(sums @ sums) / len(sums) / (run * variance)
        chance = _STANDARD_ERRORS * math.sqrt((2 + kurtosis / run) / len(sums))
        swing = math.sqrt(max(ratio - 1, 0) * variance / run)  # as a share of the mean load
        if ratio > max(_BURSTY_RATIO, 1 + chance) and swing > _NOTICEABLE_SWING:
            yield ratio, run
