"""The test behind every certificate."""

import numpy as np

from lowgear.planning.acceptance import CONFIDENCE, RISKS, judge
from lowgear.simulation.statistics import late_shares

PLANS = 10_000


def passes(late_shares_by_scenario, attempt, rng):
    done = np.full((PLANS, 32), 100_000)
    scenarios = [late_shares(rng.binomial(done, p), done) for p in late_shares_by_scenario]
    return np.array([found.passed for found in judge(scenarios, np.full(PLANS, 0.05), attempt)])


def test_a_plan_that_just_misses_is_rarely_certified_even_with_every_retry():
    rng = np.random.default_rng(0)
    certified = np.any([passes([0.05], attempt, rng) for attempt in range(len(RISKS))], axis=0)
    assert 0.02 < certified.mean() <= 1 - CONFIDENCE


def test_a_miss_in_either_scenario_fails():
    rng = np.random.default_rng(0)
    for scenarios in ([0.04, 0.06], [0.06, 0.04]):
        assert not passes(scenarios, 0, rng).any()
