"""At the guest's sample size, the statistical checks still catch what IPVS's schedulers do."""

import random

import pytest
from scipy import stats

from tests.agent.balancer.randomness import SIGNIFICANCE, independence_p_value, split_p_value

SHARES = {"a": 0.5, "b": 0.3, "c": 0.2}


def sampled(weights):
    return random.Random(1).choices("abc", weights, k=1000)


def test_a_fair_split_passes_with_the_p_value_that_scipy_gives():
    picks = sampled([5, 3, 2])
    expected = stats.chisquare([picks.count(name) for name in "abc"], [500, 300, 200]).pvalue
    assert split_p_value(picks, SHARES) == pytest.approx(expected)
    assert min(expected, independence_p_value(picks)) > 0.01


@pytest.mark.parametrize("weights", [[1, 1, 1], [4, 4, 2], [6, 3, 1]])
def test_a_wrong_split_fails(weights):
    assert split_p_value(sampled(weights), SHARES) < SIGNIFICANCE


@pytest.mark.parametrize("cycle", ["aaababcabc", "abacabacab", "a" * 50 + "b" * 30 + "c" * 20])
def test_a_cycle_with_the_right_split_fails(cycle):
    picks = list(cycle * 100)[:1000]
    assert split_p_value(picks, SHARES) > SIGNIFICANCE
    assert independence_p_value(picks) < SIGNIFICANCE
