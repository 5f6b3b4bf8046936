"""The parts of the certified planner whose faults a good plan could hide."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom

from lowgear import load_fleet
from lowgear.planning.certified import sequences
from lowgear.planning.certified.objectives import Objectives
from lowgear.planning.certified.optimiser import Optimiser
from lowgear.planning.certified.speeds import Shape, SpeedOptions
from lowgear.planning.certified.stations import Run, Stations
from lowgear.planning.certified.surrogate import Surrogate
from lowgear.planning.groups import GroupedFleet, like_servers
from lowgear.planning.runners import Threads
from tests.builders import EXAMPLES, application, exponential, fleet_of, paper_fleet, server


@pytest.mark.parametrize("name", ["paper", "xeon"])
def test_the_surrogates_gradient_matches_its_value(name):
    fleet = load_fleet(EXAMPLES / f"{name}.yaml")
    grouped = GroupedFleet(fleet, like_servers(fleet))
    objectives = Objectives(grouped)
    optimiser = Optimiser(Surrogate(objectives, smooth=True), objectives.allowed, 0.5)
    shares = grouped.equal_shares()
    levels = np.maximum(optimiser.least_levels(shares) * 0.97, grouped.min_speed * 1.02)
    speeds = np.log(levels) * optimiser._speed_scale
    point = np.append(optimiser._roots.roots(shares), speeds)
    multipliers = np.full(len(objectives.allowed) + len(speeds), 0.3)

    def cost(x):
        return optimiser._cost(x, multipliers, 2.0)

    steps = 1e-6 * np.eye(len(point))
    differences = [(cost(point + h)[0] - cost(point - h)[0]) / 2e-6 for h in steps]
    assert cost(point)[1] == pytest.approx(differences, rel=1e-3, abs=1e-4)


def test_the_upper_bound_is_below_the_exact_tail_no_more_often_than_it_says():
    fleet = fleet_of([application(exponential(1), exponential(1))], [server("a"), server("b")], 10)
    grouped = GroupedFleet(fleet, like_servers(fleet))
    stations = Stations(Objectives(grouped), grouped.equal_shares(), smooth=False)
    bounds = []
    for seed in range(400):
        run = Run(Threads(), np.array([20_000.0]), (seed,), lambda done: None)
        results = stations.simulate({0: [(1.0,)]}, run)
        bounds.append(stations.estimate(results, np.ones(1)).upper(0.95)[0])
    assert 0 < np.sum(np.array(bounds) < 0.0194533) <= binom.ppf(0.95, 400, 0.05)


def test_a_short_run_without_a_late_request_does_not_vouch_for_a_nearly_full_server():
    fleet = fleet_of([application(exponential(1 / 0.98), exponential(1))], [server()], 550, 0.002)
    grouped = GroupedFleet(fleet, like_servers(fleet))
    stations = Stations(Objectives(grouped), grouped.equal_shares(), smooth=False)

    def estimate(requests, seed):
        run = Run(Threads(), np.array([requests]), (seed,), lambda done: None)
        return stations.estimate(stations.simulate({0: [(1.0,)]}, run), np.ones(1))

    assert estimate(2e7, 0).lower(0.95)[0] > 0.002
    short = [estimate(3e4, seed) for seed in range(100)]
    assert sum(found.value[0] < 0.0005 for found in short) > 20
    assert sum(found.upper(0.95)[0] <= 0.002 for found in short) <= 5


@given(st.lists(st.floats(0.01, 1), min_size=17, max_size=17), st.integers(0, 3))
def test_a_sequence_keeps_the_shares_and_stays_even_without_any_one_server(weights, dead):
    fleet = paper_fleet()
    grouped = GroupedFleet(fleet, like_servers(fleet))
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
