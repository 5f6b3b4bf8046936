"""Missed objectives in the simulated fleet, and whose counts go to which objective."""

from contextlib import closing
from dataclasses import replace

import pytest

from lowgear.control.agents.late_counts import Tally, Timed
from lowgear.control.revisions.addresses import RealAddresses
from lowgear.control.revisions.expected import forecast
from lowgear.control.revisions.objectives import Owner, watched_objectives
from lowgear.control.watch.drift import Observation
from lowgear.control.watch.request_work import request_rates, work_of_requests
from lowgear.control.watch.timings import timings_of
from lowgear.fleet.model import Objective
from lowgear_proto.v1.operator_pb2 import RollbackRequest
from tests.control.faultsim import events, fleets
from tests.control.faultsim.hosts import Context
from tests.control.faultsim.loop import VirtualLoop
from tests.control.faultsim.world import World
from tests.control.rollout.test_steps import EVEN, FULL, fleet, policy, speeds, warnings

# s1 serves only web, and s2 both.
MIXED = fleets.make_fleet({"web": 1, "api": 2}, {"s1": ["web"], "s2": ["web", "api"]})
POLICY = fleets.policy_for(MIXED, {"web": {"s1": 0.5, "s2": 0.5}, "api": {"s2": 1}})
EXPECTED = forecast(MIXED, POLICY, RealAddresses.time_scale, 60)
OBJECTIVES = watched_objectives(MIXED, POLICY, EXPECTED, RealAddresses.time_scale)


@pytest.fixture
def world():
    with closing(World(VirtualLoop(), fleet("123"))) as world:
        world.wait(1)
        world.roll_out(world.fleet, EVEN)
        yield world


def test_latency_that_nobody_times_is_unknown(world):
    world.wait(10)
    latency = world.status().applications[0].latency
    assert (latency.verdict, latency.HasField("late_share")) == ("unknown", False)


def test_only_the_late_server_speeds_up_and_it_returns_even_after_a_restart(world):
    events.lateness(world, "s1", "speed")
    assert world.wait_until(lambda: speeds(world, "123") == (FULL, 3, 3), 30)
    assert "objective of server s1 is missed" in warnings(world)
    assert "objective" in world.servers["s1"].in_force.speed.full_speed_reason
    assert world.status().applications[0].latency.verdict == "missed"

    events.lateness(world, "s1", None)
    events.restart_controller(world)
    world.wait(20)
    assert speeds(world, "123") == (FULL, 3, 3) and "server s1 was missed" in warnings(world)
    assert world.wait_until(lambda: speeds(world, "123") == (3, 3, 3), 30)
    assert not warnings(world)


def test_a_restart_holds_full_speed_only_for_the_objective_that_was_missed(world):
    own = replace(world.fleet.applications[0], slo=Objective(0.4, 0.05))  # nobody counts by that
    world.roll_out(replace(world.fleet, applications=(own,)), EVEN)
    for server in world.servers:
        events.lateness(world, server, "speed")
    assert world.wait_until(lambda: speeds(world, "123") == (FULL,) * 3, 30)
    world.lateness.clear()
    events.restart_controller(world)
    assert world.wait_until(lambda: speeds(world, "123") == (3, 3, 3), 60)


def test_a_cause_that_is_not_the_cpu_is_named(world):
    events.lateness(world, "s1", "other")
    world.wait(50)
    assert "the cause is not CPU speed" in warnings(world)
    assert speeds(world, "1") == (FULL,)


@pytest.mark.parametrize(
    ("speed", "overtaken", "refusal"),
    [
        (2.5, False, ""),
        (3, False, ""),
        (3.5, False, "less capacity for web"),
        (2.5, True, "replaced"),
    ],
)
def test_a_watched_push_is_undone_only_to_as_much_capacity(world, speed, overtaken, refusal):
    watched = world.roll_out(world.fleet, policy(**dict.fromkeys(world.servers, (1 / 3, speed))))
    if overtaken:
        world.roll_out(world.fleet, EVEN)
    undoing = RollbackRequest(undoing=watched.revision)
    request = world.ask(lambda service: service.Rollback(undoing, Context()))
    assert world.wait_until(lambda: request.refusal or world.outcome(request))
    assert refusal in request.refusal and bool(request.revision) != bool(refusal)


def gains(*rows):
    return {
        Timed(application, server, 0.5): Tally(n, late) for application, server, n, late in rows
    }


def test_balancers_add_up_and_come_before_services():
    one = gains(("web", "s1", 10, 1), ("web", "s2", 10, 2), ("web", "", 1, 1))
    services = {"s1": gains(("", "", 99, 0)), "s2": gains(("web", "", 20, 0), ("api", "", 30, 3))}
    assert timings_of(OBJECTIVES, [one, one], services) == {
        Owner("application", "web"): ((42, 8), "balancer"),
        Owner("application", "api"): ((30, 3), "service"),
        Owner("server", "s1"): ((20, 2), "balancer"),
        Owner("server", "s2"): ((50, 3), "service"),  # the balancers see only some of its requests
    }


def test_a_service_need_name_its_application_only_on_a_shared_server():
    services = {"s1": gains(("", "", 10, 1)), "s2": gains(("", "", 50, 5))}
    found = timings_of(OBJECTIVES, [], services)
    assert found[Owner("application", "web")].gain == (10, 1)
    assert found[Owner("server", "s2")].gain == (50, 5) and Owner("application", "api") not in found


def test_counts_by_another_threshold_are_not_used():
    strict = replace(MIXED, slo=Objective(0.2, 0.05))
    objectives = watched_objectives(strict, POLICY, EXPECTED, 1.0)
    assert timings_of(objectives, [gains(("web", "s1", 10, 1))], {}) == {}


def test_a_rate_is_known_from_services_only_if_all_of_them_report():
    partly = {"s1": {"": 50}, "s2": {"api": 100}}
    assert request_rates(Observation(60), partly, EXPECTED, OBJECTIVES) == {"api": {"s2": 100}}
    partly["s2"]["web"] = 40
    assert request_rates(Observation(60), partly, EXPECTED, OBJECTIVES)["web"] == {
        "s1": 50,
        "s2": 40,
    }


@pytest.mark.parametrize(("web_costs", "differs"), [(1.0, False), (1.05, False), (1.3, True)])
def test_the_work_of_a_request_comes_from_the_servers_that_are_mostly_its_own(web_costs, differs):
    rates = {"web": {"s1": 100, "s2": 100}, "api": {"s2": 100}}  # twice the planned rate of web
    found = work_of_requests(rates, {"s1": web_costs, "s2": 2 + web_costs}, EXPECTED, 60)
    assert found["web"] == (pytest.approx(web_costs), differs)


def test_work_is_unknown_beside_uncounted_requests_and_from_a_handful():
    assert work_of_requests({"api": {"s2": 100}}, {"s2": 2.5}, EXPECTED, 60) == {}
    assert work_of_requests({"web": {"s1": 1}}, {"s1": 0.5}, EXPECTED, 60) == {}
