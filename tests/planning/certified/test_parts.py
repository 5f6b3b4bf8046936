"""The parts of the certified planner whose faults a good plan could hide."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom

from lowgear import load_fleet
from lowgear.planning.certified.sampling import sequences
from lowgear.planning.certified.sampling.allocation import Allocation
from lowgear.planning.certified.sampling.estimates import estimate
from lowgear.planning.certified.sampling.trials import Run, simulate
from lowgear.planning.certified.search.optimiser import Optimiser
from lowgear.planning.certified.search.surrogate import Surrogate
from lowgear.planning.certified.tuning.speeds import Shape, SpeedOptions
from lowgear.planning.groups import GroupedFleet, like_servers
from lowgear.planning.objectives import Objectives
from lowgear.planning.runners import run_in_threads
from tests.builders import EXAMPLES, application, exponential, fleet_of, paper_fleet, server


def objectives_of(fleet):
    return Objectives(GroupedFleet(fleet, like_servers(fleet)))


def differences(function, point):
    steps = 1e-6 * np.eye(len(point))
    return [(function(point + step) - function(point - step)) / 2e-6 for step in steps]


def estimate_at_unit_speed(fleet, requests, seed):
    allocation = Allocation(objectives_of(fleet), np.ones(1), smooth=False)
    run = Run(run_in_threads, np.array([requests]), (seed,), lambda done: None)
    return estimate(allocation, simulate(allocation, {0: [(1.0,)]}, run), np.ones(1))


@pytest.mark.parametrize("name", ["paper", "xeon"])
@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("utilisation", [0.3, 0.9, 1.2])
@pytest.mark.parametrize("workers", [None, 1, 30])
def test_the_surrogates_gradient_matches_finite_differences(name, smooth, utilisation, workers):
    fleet = load_fleet(EXAMPLES / f"{name}.yaml")
    fleet = replace(fleet, servers=tuple(replace(s, workers=workers) for s in fleet.servers))
    surrogate = Surrogate(objectives_of(fleet), smooth)
    grouped, rng = surrogate.grouped, np.random.default_rng(0)
    shares = grouped.normalised(rng.uniform(0.1, 1, len(grouped.group)))
    log_speed = np.log(grouped.server_loads(shares) / grouped.cores / utilisation)
    # Bring every late share near a half, so that no term of the gradient is too small to see.
    start = surrogate.predict(shares, log_speed)
    surrogate.correction = (rng.normal(size=start.z.shape) - start.z) * start.deviation[:, None]
    by_late, by_log_rho = rng.normal(size=start.z.shape), rng.normal(size=len(log_speed))

    def total(point):
        at = surrogate.predict(*np.split(point, [len(shares)]))
        return (by_late * at.late).sum() + by_log_rho @ np.log(at.utilisation)

    gradient = surrogate.gradient(shares, surrogate.predict(shares, log_speed), by_late, by_log_rho)
    expected = differences(total, np.append(shares, log_speed))
    assert np.concatenate(gradient) == pytest.approx(expected, rel=1e-3, abs=1e-4)


@pytest.mark.parametrize("name", ["paper", "xeon"])
def test_the_optimisers_gradient_matches_finite_differences(name):
    objectives = objectives_of(load_fleet(EXAMPLES / f"{name}.yaml"))
    grouped = objectives.grouped
    optimiser = Optimiser(
        Surrogate(objectives, smooth=True), objectives.allowed, objectives.grouped.equal_shares()
    )
    shares = grouped.equal_shares()
    levels = np.maximum(optimiser.least_levels(shares) * 0.97, grouped.min_speed * 1.02)
    speeds = np.log(levels) * optimiser._speed_scale
    point = np.append(optimiser._roots.roots(shares), speeds)
    multipliers = np.full(len(objectives.allowed) + len(speeds), 0.3)
    expected = differences(lambda x: optimiser._cost(x, multipliers, 2.0)[0], point)
    gradient = optimiser._cost(point, multipliers, 2.0)[1]
    assert gradient == pytest.approx(expected, rel=1e-3, abs=1e-4)


def test_the_control_variate_keeps_the_exact_tail_and_narrows_the_scatter(monkeypatch):
    hosts = [server("a"), server("b")]
    fleet = fleet_of([application(exponential(1 / 1.6), exponential(1))], hosts, 10)

    def estimates():
        return [estimate_at_unit_speed(fleet, 1.5e4, seed) for seed in range(200)]

    controlled = estimates()
    monkeypatch.setattr("lowgear.simulation.trial.control_for_work", lambda *arrays: None)
    values, raw = (np.array([e.value[0] for e in found]) for found in (controlled, estimates()))
    assert abs(values.mean() - 0.138171) < 3 * values.std() / np.sqrt(len(values))
    assert values.var() < 0.7 * raw.var()


def test_the_upper_bound_is_below_the_exact_tail_no_more_often_than_it_says():
    fleet = fleet_of([application(exponential(1), exponential(1))], [server("a"), server("b")], 10)
    bounds = [estimate_at_unit_speed(fleet, 2e4, seed).upper(0.95)[0] for seed in range(400)]
    assert 0 < np.sum(np.array(bounds) < 0.0194533) <= binom.ppf(0.95, 400, 0.05)


def test_a_short_run_without_a_late_request_does_not_vouch_for_a_nearly_full_server():
    fleet = fleet_of([application(exponential(1 / 0.98), exponential(1))], [server()], 550, 0.002)
    assert estimate_at_unit_speed(fleet, 2e7, 0).lower(0.95)[0] > 0.002
    short = [estimate_at_unit_speed(fleet, 3e4, seed) for seed in range(100)]
    assert sum(found.value[0] < 0.0005 for found in short) > 20
    assert sum(found.upper(0.95)[0] <= 0.002 for found in short) <= 5


@given(st.lists(st.floats(0.01, 1), min_size=17, max_size=17), st.integers(0, 3))
def test_a_sequence_keeps_the_shares_and_stays_even_without_any_one_server(weights, dead):
    grouped = objectives_of(paper_fleet()).grouped
    shares = grouped.normalised(np.array(weights))
    spread = sequences.spread(grouped, shares)
    assert spread.shares == pytest.approx(shares, abs=0.003)
    names = np.array([name for name in spread.names["app1"] if name != f"s{dead + 1}"])
    for name in set(names):
        lead = np.cumsum(names == name) - np.mean(names == name) * np.arange(1, len(names) + 1)
        assert np.ptp(lead) < 3  # a random draw strays by about 30


@given(
    cores=st.sampled_from([1, 4]),
    steps=st.sampled_from([(), (0.5, 1.0, 2.0, 3.0, 8.0)]),
    rise=st.floats(0.01, 1),
    place=st.floats(0, 1),
)
def test_a_ladder_rises_within_the_servers_speeds_and_can_carry_its_load(cores, steps, rise, place):
    settings = SpeedOptions(server(cores=cores, steps=steps), 1.2 * cores, 1.23, Shape(rise), 0.01)
    ladder = settings.ladder(settings.levels[int(place * (len(settings.levels) - 1))])
    assert list(ladder) == sorted(ladder)
    assert ladder[0] >= 0.5
    assert 1.2 < ladder[-1] <= 8
    assert not steps or set(ladder) <= set(steps)
