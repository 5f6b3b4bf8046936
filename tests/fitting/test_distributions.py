import numpy as np
import pytest

from lowgear.fitting.distributions import fit_renewal


def draw(kind, scv, count, rng):
    if kind == "lognormal":
        return rng.lognormal(-np.log1p(scv) / 2, np.sqrt(np.log1p(scv)), count)
    return rng.gamma(1 / scv, scv, count) if scv else np.ones(count)


def fit(gaps, works):
    return fit_renewal(gaps.cumsum(), works, gaps.sum())


FAMILIES = [("exponential", 1), ("lognormal", 2), ("lognormal", 0.5), ("gamma", 3), ("gamma", 0.3)]


@pytest.mark.parametrize(("kind", "scv"), [*FAMILIES, ("deterministic", 0)])
def test_each_family_is_recognised(kind, scv):
    rng = np.random.default_rng(0)
    renewal, doubt = fit(draw(kind, scv, 100_000, rng) / 8, 3 * draw(kind, scv, 100_000, rng))
    assert (renewal.interarrival.kind, renewal.work.kind, doubt) == (kind, kind, None)
    assert (renewal.interarrival.mean, renewal.work.mean) == pytest.approx((1 / 8, 3), rel=0.02)
    assert renewal.work.scv == pytest.approx(scv, rel=0.1)


@pytest.mark.parametrize("count", [30, 300, 3000, 10_000])
def test_independent_requests_are_seldom_doubted(count):
    rng = np.random.default_rng(count)
    doubts = [
        fit(draw(*gaps, count, rng), draw(*works, count, rng))[1]
        for gaps in FAMILIES
        for works in FAMILIES * 4
    ]
    assert sum(map(bool, doubts)) <= 5  # of 100


def test_what_a_distribution_would_hide_is_doubted():
    rng, count = np.random.default_rng(0), 20_000
    gaps, works = rng.exponential(1, count), rng.exponential(1, count)
    swell = 1 + 0.2 * np.sin(np.linspace(0, 2 * np.pi, count))
    spells = np.repeat(rng.choice([0.5, 1.5], count // 20), 20)
    assert fit(gaps, works)[1] is None
    assert "or uneven" in fit(gaps * swell, works)[1]
    assert "too bursty" in fit(gaps * spells, works)[1]
    assert "too bursty" in fit(gaps, works * spells)[1]
    assert "sizes follow no family" in fit(gaps, rng.choice([1.0, 30], count, p=[0.95, 0.05]))[1]
    assert "gaps vary too wildly" in fit(np.append(gaps[1:], count), works)[1]
