"""The baselines that an operator can set by hand."""

import math
from dataclasses import replace

import pytest

from lowgear import PlanningError, load_fleet, simulate
from lowgear.files.policy_file import check_fits
from lowgear.fleet.model import Options, PowerTable
from lowgear.planning.baselines import least_requests_at
from lowgear.planning.comparison.one_speed import cheapest_speed
from tests.builders import application, exponential, fleet_of, server

WEB = application(exponential(1), exponential(1))


def test_each_server_gets_the_nearest_speed_that_it_has_and_a_weight_by_its_cores():
    servers = [
        server("slow", high=1.5, cores=8, workers=2),
        server("fast", low=3.0, cores=1024),
        server("stepped", steps=(0.5, 1.9, 2.5, 8.0), cores=64),
        server("exact", steps=(0.5, 2.0, 8.0), cores=32),
    ]
    policy = least_requests_at(fleet := fleet_of([WEB], servers), 2.0)
    check_fits(fleet, policy)
    assert list(policy.speeds.values()) == [1.5, 3.0, 2.5, 2.0]
    assert list(policy.weights["web"].values()) == [1, 256, 16, 8]


@pytest.mark.parametrize("headroom", [0, 0.5])
def test_the_speed_is_just_above_the_exact_least_one(headroom):
    """With one worker this is M/M/1, where exp(-(speed - rate) * threshold) are late."""
    fleet = replace(fleet_of([WEB], [server(workers=1)]), planning=Options(headroom=headroom))
    least = 1 + headroom - math.log(0.05) / 5
    assert least < cheapest_speed(fleet, seed=0, effort=0.5) < 1.05 * least


@pytest.mark.parametrize("steps", [(), (1.0, 2.0, 3.0, 4.0)])
def test_a_faster_speed_is_taken_where_it_is_cheaper(steps):
    # Above idle, a unit of work costs 20 at speed 2, 15 at speed 3 and 25 at speed 4.
    table = PowerTable(10, ((1, 30), (2, 50), (3, 55), (4, 110)))
    fleet = fleet_of([WEB], [server(low=1.0, high=4.0, steps=steps, power=table)])
    assert cheapest_speed(fleet, seed=0, effort=0.1) == pytest.approx(3, rel=0.01)


def test_the_unluckiest_server_of_a_pool_does_not_set_the_speed():
    busy = application(exponential(1 / 40), exponential(1))
    fleet = fleet_of([busy], [server(f"s{n}") for n in range(100)])
    policy = least_requests_at(fleet, cheapest_speed(fleet, seed=1, effort=0.2))
    assert 0.04 < simulate(fleet, policy, requests=200_000).violation < 0.05


def test_it_says_why_no_speed_holds():
    with pytest.raises(PlanningError, match=r"At full speed, s has \S+% late where 5% may be\."):
        cheapest_speed(fleet_of([WEB], [server(high=1.3)]), seed=0, effort=0.1)


def test_on_the_chat_trace_it_matches_a_speed_that_was_tuned_separately(shared):
    fleet = load_fleet(shared / "fleets" / "chat.yaml")
    policy = least_requests_at(fleet, cheapest_speed(fleet, seed=1, effort=0.1))
    assert simulate(fleet, policy, requests=193_660).power == pytest.approx(262, rel=0.01)
