"""Guards and drift on a simulated pool under least requests, whose shares float."""

import random
from collections import Counter
from dataclasses import replace

import pytest

from lowgear.control.revisions.addresses import RealAddresses
from lowgear.control.revisions.config import configure
from lowgear.control.revisions.expected import forecast
from lowgear.control.revisions.pools import pools_of
from lowgear.control.rollout.speeds import cover
from lowgear.control.watch.drift import Observation, find_drift, find_keep_alive
from lowgear.fleet.model import PowerTable
from lowgear.fleet.policy import Certificate, Policy
from lowgear_agent.balancer.least_requests import OpenRequests
from lowgear_agent.balancer.validation import read_routes
from lowgear_agent.host.cpufreq.usage import Usage
from lowgear_agent.server.guard import Guard
from lowgear_agent.server.plan import read_plan
from lowgear_proto.v1.agent_pb2 import Assignment
from tests.builders import even_policy
from tests.control.faultsim.fleets import make_fleet

RATE, LOAD, FULL, TICK = 100, 3.5, 6.0, 0.2
SPEEDS = {"s1": 2.5, "s2": 2.0, "s3": 0.5}
FLEET = make_fleet(
    {"web": LOAD}, {s: ["web"] for s in SPEEDS}, top_speeds=dict.fromkeys(SPEEDS, FULL)
)
BY_HAND = Policy(
    "manual",
    None,
    {"web": {"s1": 0.5, "s2": 0.5, "s3": 0}},
    SPEEDS,
    weights={"web": {"s1": 5, "s2": 4, "s3": 1}},
)


class GuardedPool:
    """Poisson arrivals of exponential work, with the agents' own rule and guards in the loop."""

    def __init__(self, policy):
        self.config = configure(FLEET, policy, RealAddresses())
        (self.route,) = read_routes(Assignment(routing=self.config.balancers["lb1"]))
        self.guards = {name: Guard() for name in SPEEDS}
        self.trips = self.guarded_seconds = 0
        self._open, self._present, self._chance = OpenRequests(), Counter(), random.Random(1)

    def run(self, seconds, *, traffic=1.0, paused=()):
        plans = {
            name: read_plan(Assignment(speed=cover([plan], as_ladder=False, paused=name in paused)))
            for name, plan in self.config.servers.items()
        }
        picks, work = Counter(), Counter()
        for _ in range(round(seconds / TICK)):
            speeds = {
                s: FULL if s in paused or self.guards[s].reason else SPEEDS[s] for s in SPEEDS
            }
            arrivals, busy = self._tick(speeds, traffic)
            picks.update(arrivals)
            for name, guard in self.guards.items():
                was, done = guard.reason, busy[name] * speeds[name]
                usage = Usage(TICK, busy[name], done, arrivals[name], self._present[name])
                guard.observe(usage, plans[name].expected)
                work[name] += done
                self.trips += bool(guard.reason and not was)
                self.guarded_seconds += TICK * bool(was)
        rates = {name: picks[name] / seconds for name in SPEEDS}
        return Observation(seconds, {"web": rates}, {name: work[name] / seconds for name in SPEEDS})

    def _tick(self, speeds, traffic):
        arrivals, busy, left = Counter(), Counter(), TICK
        while left:
            working = [name for name in SPEEDS if self._present[name]]
            rates = [RATE * traffic, *(speeds[name] * RATE / LOAD for name in working)]
            step = min(left, self._chance.expovariate(sum(rates)))
            left -= step
            for name in working:
                busy[name] += step
            if left and (ended := self._chance.choices([None, *working], rates)[0]):
                self._open.end(("web", ended))
                self._present[ended] -= 1
            elif left:
                name = self._open.least(self.route).server
                self._open.begin(("web", name))
                self._present[name] += 1
                arrivals[name] += 1
        return arrivals, busy


@pytest.fixture(scope="module")
def planned():
    """With the shares that come of its weights, as a planner gives them."""
    rates = GuardedPool(BY_HAND).run(100).connections["web"]
    routing = {"web": {name: rate / sum(rates.values()) for name, rate in rates.items()}}
    return replace(BY_HAND, routing=routing, certificate=Certificate("", 0.95, ()))


def kinds(seen, policy):
    return [drift.kind for drift in find_drift(seen, forecast(FLEET, policy, 1, 60))]


@pytest.mark.parametrize("paused", [(), ("s3",), tuple(SPEEDS)])
@pytest.mark.parametrize("by_hand", [False, True])
def test_planned_traffic_raises_no_alarm_whoever_runs_at_full_speed(planned, by_hand, paused):
    policy = BY_HAND if by_hand else planned
    pool = GuardedPool(policy)
    seen = pool.run(60, paused=paused)
    assert pool.trips == 0
    assert not kinds(seen, policy) and not find_keep_alive(seen, forecast(FLEET, policy, 1, 60))


def test_guards_hold_through_an_overload_with_few_trials_and_then_let_go(planned):
    pool = GuardedPool(planned)
    pool.run(4, traffic=2)
    assert pool.trips
    seen = pool.run(60, traffic=2)
    assert kinds(seen, planned) == ["rate", "utilisation"]
    assert pool.trips <= 9 and pool.guarded_seconds > 64
    pool.run(100)
    assert not any(guard.reason for guard in pool.guards.values())


def test_a_lone_guard_lets_go_though_its_full_speed_draws_traffic(planned):
    pool = GuardedPool(planned)
    pool.guards["s3"].reason = "a burst"
    drawn = pool.run(4).work["s3"]
    assert drawn > 1.5 * pool.config.servers["s3"].planned_load
    pool.run(30)
    assert pool.guards["s3"].reason is None and pool.trips == 0


def test_a_pool_is_judged_as_a_whole_and_a_standby_alone():
    policy = replace(BY_HAND, weights={"web": {"s1": 1, "s2": 1}})
    rates = {"web": {"s1": 80, "s2": 20, "s3": 0}}
    assert not kinds(Observation(60, rates, {"s1": 2.8, "s2": 0.7}), policy)
    assert not kinds(Observation(60, rates, {"s2": 0.7}), policy)
    assert kinds(Observation(60, rates, {"s1": 1.4, "s2": 0.35}), policy) == ["utilisation"]
    assert kinds(Observation(60, {"web": {"s1": 50, "s2": 25, "s3": 25}}), policy) == ["share"]


def test_shared_servers_link_applications_into_one_pool():
    weights = {"a": {"1": 1, "2": 1}, "b": {"3": 1, "2": 0}, "c": {"2": 1, "4": 1}, "d": {"4": 1}}
    pools = pools_of(Policy("manual", None, {}, {}, weights=weights))
    assert sorted("".join(sorted(p.applications | p.servers)) for p in pools) == ["124acd", "3b"]


def one_server(**changes):
    fleet = make_fleet({"web": 1.4}, {"s1": ["web"]})
    fleet = replace(fleet, servers=(replace(fleet.servers[0], **changes),))
    return fleet, even_policy(fleet, 1)


def test_the_guard_sees_saturation_with_fewer_workers_than_cores():
    speed = configure(*one_server(cores=8, workers=2), RealAddresses()).servers["s1"]
    expected, guard = read_plan(Assignment(speed=speed)).expected, Guard(arrivals_only=True)
    for _ in range(130):
        guard.observe(Usage(1, 2, 2, 100, 2), expected)
    assert "every core was busy" in guard.reason


def test_expected_power_counts_workers_and_active_power():
    power = PowerTable(100, ((0.2, 260), (10, 260)), active=180)
    expected = forecast(*one_server(cores=8, workers=2, power=power), 1, 60).servers["s1"]
    assert expected.capacity == 2
    # M/M/2 at half load is empty for a third of the time, and keeps one core of the eight busy.
    assert expected.power(1.0) == pytest.approx(100 + 80 * 2 / 3 + 80 / 8)
    assert (expected.power(0), expected.power(5)) == (100, 200)
