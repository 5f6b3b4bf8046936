"""Lasting overload trips the guard, whatever the plan claims to cover and whatever came before."""

from dataclasses import replace

import numpy as np
import pytest

from lowgear.control.revisions.addresses import RealAddresses
from lowgear.control.revisions.config import configure
from lowgear.files.fleet_file import load_fleet
from lowgear.fleet.model import Trace
from lowgear.fleet.policy import Policy
from lowgear_agent.host.cpufreq.usage import Usage
from lowgear_agent.server.guard import Guard
from lowgear_agent.server.plan import read_plan
from tests.agent.harness import send, speeds
from tests.agent.server.traffic import AssignedServer, GuardedServer, Traffic, replay, steady
from tests.control.harness import fleet_file
from tests.waiting import until

# As for a trace, from a controller that tells no means: the peak is beyond even full speed.
BURSTY = {
    "busy_speed": 3,
    "full_speed": 4,
    "planned_load": 6,
    "planned_rate": 6,
    "threshold_seconds": 5,
}
COUNTED = {
    "default": ({}, {}),
    "arrivals": ({}, {"arrivals_only": True}),
    "ladder": ({"ladder": [1.5, 2, 2.5, 3]}, {}),
}
MODES = COUNTED | {
    "no count": ({}, {"counted": False}),
    "arrivals, but no count": ({}, {"arrivals_only": True, "counted": False}),
}


def bursty_server(mode, rate, seed=0):
    fields, options = MODES[mode]
    return AssignedServer(speeds(**BURSTY, **fields).speed, steady(rate, [1.0], seed), **options)


@pytest.mark.parametrize("mode", COUNTED)
def test_twice_what_the_speed_can_serve_trips_it_within_30_s(mode):
    for seed in range(10):
        server = bursty_server(mode, rate=1.5, seed=seed)
        server.run(100)
        assert server.trips == 0
        assert server.run(30, rate=4, until=True) <= 30


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("rate", "size"), [(1.15, 1), (2, 1), (0.5, 2.3), (0.1, 20)])
def test_lasting_saturation_trips_it_and_holds_it_until_the_load_is_back(mode, rate, size):
    server = bursty_server(mode, rate=3)
    assert server.run(400, rate=rate, size=size, until=True) <= 400
    server.run(600, rate=rate, size=size)
    assert server.guarding and server.trips == 1
    assert server.run(2000, rate=0.4, until=False) <= 2000


@pytest.mark.parametrize("arrivals_only", [False, True])
@pytest.mark.parametrize("load", [0, 0.3, 0.99, 1, 50])
def test_a_pool_of_workers_that_is_never_free_trips_it_for_good(arrivals_only, load):
    """Its count shows neither a queue nor more arrivals, and full speed does not drain it."""
    plan = speeds(planned_load=3.6 * load, planned_rate=100, threshold_seconds=0.1, cores=2)
    guard, expected, held = Guard(arrivals_only=arrivals_only), read_plan(plan).expected, []
    for _ in range(4000):
        guard.observe(Usage(0.2, 0.4, 0.4 * (2.4 if guard.reason else 1.8), 0, 4), expected)
        held.append(guard.reason is not None)
    assert held[-1] and held == sorted(held)


def test_a_long_queue_that_waits_for_something_else_does_not_trip_it():
    guard, expected = Guard(), read_plan(speeds(**BURSTY)).expected
    for _ in range(3000):
        guard.observe(Usage(0.2, 0.02, 0.06, 1, 400), expected)
        assert guard.reason is None


@pytest.mark.parametrize("cheap_requests_go_on", [False, True])
@pytest.mark.parametrize("cheap", [29, 200])  # a tick; the first only just fills the bucket
def test_an_hour_of_cheap_requests_does_not_delay_it(cheap, cheap_requests_go_on):
    plan = speeds(idle_speed=1, busy_speed=1, planned_load=0.3, planned_rate=100)
    guard, expected = Guard(arrivals_only=True), read_plan(plan).expected
    for _ in range(18_000):
        guard.observe(Usage(0.2, 0.002, 0.002, cheap), expected)
    assert guard.reason is None
    for _ in range(10):
        guard.observe(Usage(0.2, 0.2, 0.2, 80 + cheap * cheap_requests_go_on), expected)
    assert guard.reason is not None


def test_after_cheap_requests_a_queue_shows_what_a_nearly_full_server_cannot():
    server = GuardedServer(Traffic(rate=150, utilisation=0.9), seed=0, arrivals_only=True)
    server.run(100, rate=3, size=0.01)
    assert server.trips == 0
    assert server.run(3, rate=2, until=True) <= 3


@pytest.mark.parametrize("mode", ["default", "arrivals", "no count"])
def test_a_load_far_above_a_traces_mean_trips_it_though_its_bursts_do_not(tmp_path, mode):
    chance = np.random.default_rng(0)
    times = np.sort(chance.uniform(100, 115, 1500))  # the server is full for 15 s in every 500
    trace = Trace(times, np.full(1500, 0.01), 500)
    fleet = load_fleet(fleet_file(tmp_path))
    fleet = replace(fleet, applications=(replace(fleet.applications[0], traffic=trace),))
    policy = Policy("manual", None, {"web": {"s1": 1.0}}, {"s1": 1})
    assignment = configure(fleet, policy, RealAddresses()).servers["s1"]
    assignment.threshold_seconds = 1
    server = AssignedServer(assignment, replay(trace, 1, seed=0), **MODES[mode][1])
    server.run(1000)
    assert server.trips == 0
    server.switch_to(steady(46, [0.01], seed=0))
    assert server.run(60, until=True) <= 60
    server.run(200)
    assert server.guarding and server.trips == 1


def test_a_running_agent_meets_a_queue_of_400_with_full_speed(host, serve):
    def guarding():
        send(server.socket, b"400")
        return server.report().host.guarding

    server = serve()
    server.apply(speeds(planned_load=600, planned_rate=6000, threshold_seconds=0.5))
    until(guarding)
    assert host.khz() == 2_400_000
    assert "400 requests were in progress at once" in server.warnings()
