"""Certified plans, judged by the reference simulator."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.support import reference
from benchmarks.support.random_fleets import random_fleet
from lowgear import load_fleet, load_policy, plan, save_policy, simulate
from lowgear.fleet.model import Application, Balancer, Objective, PowerTable, Trace
from lowgear.planning.certificate import is_certified, verify
from tests.builders import (
    EXAMPLES,
    application,
    even_policy,
    exponential,
    fixed,
    fleet_of,
    lognormal,
    paper_fleet,
    server,
)
from tests.planning.judging import assert_holds

pytestmark = pytest.mark.slow

QUICK = 0.05


def small_fleet(servers=3, **changes):
    hosts = [server(f"s{index}", **changes) for index in range(servers)]
    return fleet_of([application(lognormal(1 / servers, 1.5), lognormal(1, 1))], hosts)


@pytest.fixture(scope="module")
def paper_plan():
    return plan(paper_fleet(), effort=0.2)


def test_the_papers_fleet_takes_a_fifth_less_power(paper_plan):
    assert paper_plan.power <= 13_100
    assert_holds(paper_fleet(), paper_plan, 4e6)
    checks = paper_plan.certificate.checks
    assert len(checks) == 10
    assert all(0.7 * 0.05 < check.estimate < check.bound <= 0.05 for check in checks)


def test_ladders_and_sequences_take_a_sixth_less_again():
    policy = plan(paper_fleet(), ladder=True, smooth=True, effort=0.1)
    assert policy.power <= 10_700
    assert policy.ladders
    assert policy.sequences
    assert_holds(paper_fleet(), policy, 4e6)


def test_real_servers_with_objectives_per_application():
    fleet = load_fleet(EXAMPLES / "xeon.yaml")
    policy = plan(fleet, effort=0.1)
    assert policy.power <= 753
    assert all(policy.speeds[s.name] in s.speed.steps for s in fleet.servers)
    assert_holds(fleet, policy, 3e6)


def test_a_real_trace(shared):
    fleet = load_fleet(shared / "fleets" / "chat.yaml")
    policy = plan(fleet)
    assert policy.power <= 295
    assert_holds(fleet, policy, 2e6)
    assert policy.certificate.traces == ("chat",)


def test_the_worst_window_of_a_trace_is_its_rush_hour():
    rng = np.random.default_rng(0)
    times = np.sort(np.append(rng.uniform(0, 12_000, 6000), rng.uniform(3000, 4000, 1500)))
    trace = Trace(times, rng.exponential(1, len(times)), 12_000.0)
    fleet = fleet_of([Application("web", trace)], [server("a"), server("b")])
    (check,) = plan(fleet, effort=QUICK).certificate.checks
    assert check.worst_window > 2 * check.estimate


def test_a_certificate_survives_the_file_and_nothing_else(paper_plan, tmp_path):
    fleet = paper_fleet()
    save_policy(paper_plan, tmp_path / "policy.json")
    assert is_certified(fleet, load_policy(tmp_path / "policy.json", fleet))
    assert not is_certified(fleet.with_traffic(1.01), paper_plan)
    assert not is_certified(paper_fleet(threshold=4), paper_plan)
    assert not is_certified(fleet, replace(paper_plan, speeds={**paper_plan.speeds, "s1": 11.0}))


def test_the_same_seed_gives_the_same_policy():
    first, again, other = (plan(small_fleet(), effort=QUICK, seed=seed) for seed in (1, 1, 2))
    assert first == again
    assert first.certificate != other.certificate


def test_like_servers_share_one_check():
    policy = plan(small_fleet(servers=200), effort=QUICK)
    (check,) = policy.certificate.checks
    assert len(check.names) == 200
    assert_holds(small_fleet(servers=200), policy)


def test_headroom_holds_at_more_traffic_and_says_where_it_ends():
    fleet = small_fleet()
    policy = plan(fleet, headroom=0.2, effort=0.3)
    assert_holds(fleet, policy)
    assert not reference.judge(fleet.with_traffic(1.2), policy, 1e6).misses()
    assert 0.2 <= policy.headroom < 0.25
    assert reference.judge(fleet.with_traffic(1.06 + policy.headroom), policy, 2e6).misses()


def test_the_headroom_of_a_coarse_step_is_measured():
    fleet = small_fleet(servers=1, steps=(0.5, 8.0))
    policy = plan(fleet, effort=QUICK)
    assert policy.headroom > 3
    limit = 1 + policy.headroom
    assert simulate(fleet.with_traffic(limit * 0.96), policy).violation < 0.05
    assert simulate(fleet.with_traffic(limit * 1.04), policy).violation > 0.05


@pytest.mark.parametrize("steps", [(), (1.0, 2.0, 3.0, 4.0)], ids=["any speed", "steps"])
def test_a_faster_speed_is_taken_where_it_costs_less_for_the_same_work(steps):
    table = PowerTable(10.0, ((1.0, 30.0), (2.0, 52.0), (3.0, 55.0), (4.0, 100.0)))
    host = server(low=1.0, high=4.0, steps=steps, power=table)
    fleet = fleet_of([application(exponential(10), exponential(0.1))], [host])
    assert plan(fleet, effort=QUICK).speeds == {"s": 3.0}


def test_a_switching_delay_is_paid_for_with_speed():
    prompt = plan(small_fleet(), effort=0.3)
    delayed = plan(small_fleet(switch_delay=2.0), effort=0.3)
    assert delayed.speeds["s0"] > 1.03 * prompt.speeds["s0"]
    assert_holds(small_fleet(switch_delay=2.0), delayed)


def test_a_rare_application_keeps_its_own_objective():
    applications = [
        application(exponential(0.01), exponential(0.01)),
        application(exponential(300), exponential(0.02), "rare", Objective(0.1, 0.01)),
    ]
    fleet = fleet_of(applications, [server(applications=("web", "rare"))])
    policy = plan(fleet, effort=QUICK)
    frequent = applications[1].with_traffic(150)
    judged = reference.judge(replace(fleet, applications=(applications[0], frequent)), policy, 4e6)
    assert not judged.misses()
    assert judged.late["application", "rare"][0] > 0.004


def test_requests_that_are_all_alike_run_just_fast_enough():
    fleet = fleet_of([application(fixed(10), fixed(10))], [server()])
    assert 2 < plan(fleet, effort=QUICK).speeds["s"] < 2.02


def test_a_smooth_plan_allows_for_balancers_that_count_on_their_own():
    alone = small_fleet(servers=8)
    several = replace(alone, balancers=tuple(Balancer(f"b{n}", ("web",)) for n in range(4)))
    for_one, for_four = (plan(fleet, smooth=True, effort=0.3) for fleet in (alone, several))
    assert_holds(several, for_four)
    assert reference.judge(several, for_one, 1e6).misses()
    assert not is_certified(several, for_one)


def test_a_trace_that_would_fall_into_step_with_a_sequence_gets_none():
    alternating = Trace(np.arange(200.0), np.tile([0.1, 3.0], 100), 200.0)
    fleet = fleet_of([Application("web", alternating)], [server("a"), server("b")], threshold=2)
    for seed in range(3):
        policy = plan(fleet, smooth=True, effort=QUICK, seed=seed)
        assert not policy.sequences
        assert not reference.judge(fleet, policy, 2e5).misses()


@pytest.mark.parametrize("option", ["ladder", "smooth"])
def test_an_option_that_cannot_help_costs_nothing(option):
    table = PowerTable(10.0, ((0.5, 12.0), (8.0, 46.0)))
    fleet = small_fleet(steps=(0.5, 4.0, 8.0), power=table)
    assert plan(fleet, effort=QUICK, **{option: True}).power <= plan(fleet, effort=QUICK).power


@pytest.mark.parametrize("seed", [1, 2, 8, 9, 13])
def test_random_fleets(seed):
    fleet, _ = random_fleet(seed, plain=True)
    policy = plan(fleet, effort=QUICK)
    assert is_certified(fleet, policy)
    assert not reference.judge(fleet, policy, 1e6).misses(deviations=4)


def test_verify_finds_a_miss_and_an_overload():
    fleet = small_fleet()
    worst = {
        speed: max(check.estimate for check in verify(fleet, even_policy(fleet, speed)))
        for speed in (4.0, 1.3, 1.0)
    }
    assert worst[4.0] < 0.05 < worst[1.3] < worst[1.0] == 1
