"""The overload guard, on simulated queues and then in a running agent."""

import pytest

from lowgear_agent.host.cpufreq.usage import Usage
from lowgear_agent.server.guard import Guard
from lowgear_agent.server.planned_load import PlannedLoad
from tests.agent.harness import send, speeds
from tests.agent.server.traffic import GuardedServer, Traffic
from tests.waiting import until

PLAN = PlannedLoad.of(speeds(planned_load=0.75, planned_rate=100, threshold_seconds=0.1).speed, 1)


def warmed_up(traffic, seed):
    server = GuardedServer(traffic, seed)
    server.run(1)
    return server


@pytest.mark.parametrize(
    "traffic",
    [
        Traffic(rate=3, utilisation=0.75),
        Traffic(rate=25, utilisation=0.5),
        Traffic(rate=40, utilisation=0.75, gaps="gamma"),
        Traffic(rate=170, utilisation=0.9),
        Traffic(rate=100, utilisation=0.75, counted=False),
        Traffic(rate=1000, utilisation=0.75, cores=24),
    ],
    ids=str,
)
def test_planned_bursts_do_not_trip_it(traffic):
    server = GuardedServer(traffic, seed=0)
    server.run(min(10_000, 100_000 / traffic.rate))
    assert server.trips == 0


@pytest.mark.parametrize(
    "traffic",
    [
        Traffic(rate=150, utilisation=0.3),
        Traffic(rate=150, utilisation=0.75),
        Traffic(rate=150, utilisation=0.9),
        Traffic(rate=1000, utilisation=0.75, cores=24, counted=False),
    ],
    ids=str,
)
def test_doubled_traffic_trips_it_within_2_s_until_the_load_is_back(traffic):
    for seed in range(10):
        server = warmed_up(traffic, seed)
        assert server.run(2, rate=2, until=True) <= 2
        server.run(6, rate=2)
        assert server.guarding and server.trips == 1
        assert server.most_present < 2 * traffic.rate
        assert server.run(20, until=False) <= 20


def test_larger_requests_trip_it_though_a_saturated_host_shows_little_more_work():
    assert warmed_up(Traffic(rate=100, utilisation=0.75), 0).run(20, size=2, until=True) <= 20


def test_a_flood_of_requests_without_work_does_not_trip_it():
    server = warmed_up(Traffic(rate=100, utilisation=0.5), 0)
    server.run(30, rate=5, size=0.2)
    assert server.trips == 0


@pytest.mark.parametrize("stall", [0.2, 3.0])
def test_the_burst_after_a_stall_does_not_trip_it(stall):
    guard = Guard()
    guard.observe(Usage(stall, stall, stall, 600), PLAN)
    for _ in range(25):
        guard.observe(Usage(0.2, 0.2, 0.2, 20), PLAN)
        assert guard.reason is None


def test_on_arrivals_alone_time_spent_waiting_neither_trips_it_nor_holds_it():
    guard = Guard(arrivals_only=True)
    for arrivals, ticks, guarding in [(20, 500, False), (40, 10, True), (20, 50, False)]:
        for _ in range(ticks):
            guard.observe(Usage(0.2, 0.2, 0.8, arrivals), PLAN)
        assert (guard.reason is not None) == guarding


def test_an_unused_server_ignores_a_trickle_but_not_real_traffic():
    unused, guard = PlannedLoad.of(speeds(threshold_seconds=0.1).speed, 1), Guard()
    for _ in range(1000):
        guard.observe(Usage(1, 0.02, 0.02, 2), unused)
    assert guard.reason is None
    for _ in range(5):
        guard.observe(Usage(0.2, 0.2, 0.2, 20), unused)
    assert guard.reason is not None


@pytest.mark.slow
def test_a_running_agent_goes_to_full_speed_says_so_and_comes_back(host, serve):
    def after(*datagrams):
        for datagram in datagrams:
            send(server.socket, datagram)
        return server.report().host.guarding

    server = serve()
    server.apply(speeds(1, planned_load=0.9, planned_rate=50))
    until(lambda: after(b"1", b"20"))
    assert host.khz() == 2_400_000
    assert "where the plan covers 50" in server.warnings()
    server.apply(speeds(2, planned_load=0.9, planned_rate=50, busy_speed=1.9))
    server.tell(0)
    assert host.khz() == 2_400_000
    until(lambda: not after(b"0"))
    assert (host.khz(), server.warnings()) == (1_200_000, "")


@pytest.mark.parametrize(
    ("planned", "least_requests", "present", "reason"),
    [
        (0.98, True, 3, None),
        (0.98, True, 500, "in progress at once"),
        (0.98, False, 3, "every core was busy"),
        (0.9, True, 3, "every core was busy"),
        (1.2, True, 3, "every core was busy"),
    ],
)
def test_a_server_that_least_requests_is_to_keep_full_may_be_full(
    planned, least_requests, present, reason
):
    plan = speeds(planned_load=planned, planned_rate=100, threshold_seconds=0.1).speed
    plan.least_requests = least_requests
    guard, expected = Guard(arrivals_only=True), PlannedLoad.of(plan, 1)
    for _ in range(600):
        guard.observe(Usage(1, 0.99, 0.99, 100, present=present), expected)
        if guard.reason:
            break
    assert reason in guard.reason if reason else guard.reason is None
