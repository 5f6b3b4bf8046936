"""The simulator against queueing theory."""

import math
from dataclasses import replace

import numpy as np
import pytest

from lowgear import simulate
from lowgear.fleet.model import PowerTable, Sleep
from lowgear.simulation.simulator import tail_curves
from tests.builders import (
    application,
    even_policy,
    exponential,
    fixed,
    fleet_of,
    gamma,
    lognormal,
    server,
)

WORKS = [exponential(1), fixed(1), gamma(1, 3), lognormal(1, 2)]
# With one server the two are the same queue, but each has its own event loop.
either_balancing = pytest.mark.parametrize(
    "weights", [{}, {"web": {"s": 1}}], ids=["shares", "least-requests"]
)


def erlang(cores, offered):
    """In M/M/c: the chance that a request waits, and the share of time with none present."""
    queued = offered**cores / math.factorial(cores) / (1 - offered / cores)
    empty = 1 / (queued + sum(offered**k / math.factorial(k) for k in range(cores)))
    return queued * empty, empty


@pytest.mark.parametrize(
    ("load", "exact"),
    [(0.5, [0.537824, 0.0941669, 0.0194533]), (0.8, [0.710219, 0.294794, 0.138171])],
)
def test_tail_of_mm1(load, exact):
    fleet = fleet_of([application(exponential(1 / load), exponential(1))], [server()], threshold=1)
    outcomes = tail_curves(fleet, even_policy(fleet, 1.0), [1, 5, 10], requests=8_000_000)
    found = [outcome.servers["s"].violation for outcome in outcomes]
    assert found == pytest.approx(exact, rel=0.015)


@pytest.mark.parametrize("background", WORKS, ids=lambda work: work.kind)
def test_mean_response_is_in_proportion_to_size(background):
    sizes = {"small": 0.2, "large": 4.0}
    applications = [application(exponential(2.5), background)] + [
        application(exponential(40), fixed(size), name) for name, size in sizes.items()
    ]
    fleet = fleet_of(applications, [server(applications=("web", *sizes))])
    outcome = simulate(fleet, even_policy(fleet, 1.0), requests=2_000_000)
    load = 0.4 + 4.2 / 40
    for name, size in sizes.items():
        assert outcome.applications[name].mean_response == pytest.approx(
            size / (1 - load), rel=0.02
        )


@pytest.mark.parametrize("work", WORKS, ids=lambda work: work.kind)
@pytest.mark.parametrize("cores", [2, 12])
def test_several_cores_give_the_mean_of_erlang_c(work, cores):
    offered = 0.75 * cores
    waits, _ = erlang(cores, offered)
    fleet = fleet_of([application(exponential(1 / offered), work)], [server(cores=cores)])
    found = simulate(fleet, even_policy(fleet, 1.0), requests=2_000_000).servers["s"]
    assert found.mean_response == pytest.approx(1 + waits / (cores - offered), rel=0.02)
    assert found.utilisation == pytest.approx(0.75, rel=0.01)


@either_balancing
@pytest.mark.parametrize(("cores", "workers"), [(1, 1), (4, 4), (12, 4)])
def test_tail_of_waiting_in_order(cores, workers, weights):
    offered, times = 0.6 * workers, np.array([0.5, 2, 4])
    waits, drain = erlang(workers, offered)[0], workers - offered
    after_waiting = (drain * np.exp(-times) - np.exp(-drain * times)) / (drain - 1)
    exact = (1 - waits) * np.exp(-times) + waits * after_waiting
    if workers == 1:
        assert exact == pytest.approx(np.exp(-(1 - offered) * times))
    traffic = application(exponential(1 / offered), exponential(1))
    fleet = fleet_of([traffic], [server(cores=cores, workers=workers)], threshold=1)
    policy = even_policy(fleet, 1.0, weights=weights)
    found = [run.servers["s"] for run in tail_curves(fleet, policy, times, requests=1_000_000)]
    assert [each.violation for each in found] == pytest.approx(exact, rel=0.02)
    assert found[0].utilisation == pytest.approx(offered / cores, rel=0.01)


@either_balancing
@pytest.mark.parametrize(("workers", "work"), [(None, lognormal(1, 2)), (2, exponential(1))])
def test_active_power_is_drawn_for_the_time_that_erlang_gives(workers, work, weights):
    table = PowerTable(100.0, ((0.5, 200.0), (8.0, 350.0)), active=180.0)  # 210 at speed 1
    host = server(cores=4, workers=workers, power=table)
    fleet = fleet_of([application(exponential(1 / 1.2), work)], [host])
    empty = erlang(workers or 4, 1.2)[1]
    found = simulate(fleet, even_policy(fleet, 1.0, weights=weights), requests=500_000)
    assert found.power == pytest.approx(100 + (1 - empty) * 80 + 1.2 / 4 * 30, rel=0.003)


@either_balancing
def test_a_spare_server_draws_its_sleeping_power_only_if_the_policy_says_so(weights):
    spare = server("spare", sleep=Sleep(power=2.0, wake_time=60.0, wake_power=30.0))
    fleet = fleet_of([application(exponential(2), exponential(1))], [server(), spare])
    alone = even_policy(fleet.without({"spare"}), 1.0, weights=weights)
    policy = replace(alone, speeds={"s": 1.0, "spare": 0.5})
    awake = simulate(fleet, policy, requests=1000)
    asleep = simulate(fleet, replace(policy, asleep=("spare",)), requests=1000)
    assert (awake.servers["spare"].power, asleep.servers["spare"].power) == (10.125, 2.0)
    assert awake.power - asleep.power == pytest.approx(8.125)


def test_a_ladder_gives_the_power_and_mean_of_its_birth_death_chain():
    ladder = (1.0, 1.5, 2.5)
    fleet = fleet_of([application(exponential(1 / 1.4), lognormal(1, 2))], [server()])
    policy = even_policy(fleet, 2.5, ladders={"s": ladder})
    speeds = np.array([*ladder, *[2.5] * 200])
    odds = np.cumprod(1.4 / speeds)
    busy = odds / (1 + odds.sum())
    outcome = simulate(fleet, policy, requests=2_000_000)
    assert outcome.power == pytest.approx(10 + busy @ speeds**3 + (1 - busy.sum()) / 8, rel=0.005)
    present = busy @ np.arange(1, len(busy) + 1)
    assert outcome.servers["s"].mean_response == pytest.approx(present / 1.4, rel=0.02)


def test_a_lone_request_runs_at_the_idle_speed_for_the_switching_delay():
    fleet = fleet_of([application(fixed(10), fixed(3))], [server(switch_delay=2.0)])
    found = simulate(fleet, even_policy(fleet, 4.0), requests=1000).servers["s"]
    assert found.mean_response == pytest.approx(2 + (3 - 2 * 0.5) / 4)


def test_a_response_equal_to_the_threshold_is_late():
    fleet = fleet_of([application(fixed(1), fixed(0.3))], [server()], threshold=0.1)
    assert simulate(fleet, even_policy(fleet, 3.0), requests=50_000).violation == 1


def test_intervals_cover_the_exact_tail_although_requests_are_correlated():
    fleet = fleet_of([application(exponential(1.25), exponential(1))], [server()], threshold=10)
    runs = [
        simulate(fleet, even_policy(fleet, 1.0), requests=60_000, seed=seed).servers["s"]
        for seed in range(200)
    ]
    covered = sum(run.interval[0] <= 0.138171 <= run.interval[1] for run in runs)
    assert 180 <= covered <= 198
    binomial = 1.96 * math.sqrt(0.138 * 0.862 / 60_000)
    assert sum(abs(run.violation - 0.138171) <= binomial for run in runs) < 100
