"""Plans for least requests, judged by the reference simulator and by exact results."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.support import reference
from lowgear import InputError, PlanningError, load_policy, plan, save_policy, simulate
from lowgear.fleet.model import Application, Balancer, Trace
from lowgear.fleet.policy import Options
from lowgear.planning.certified.job import PROVING
from lowgear.planning.certified.planner import job_for
from lowgear.planning.pooled.planner import plan_pooled
from lowgear.planning.progress import quietly
from lowgear.planning.runners import run_in_threads
from lowgear.simulation.servers.processor_sharing import DONE, LATE
from tests.builders import application, exponential, fleet_of, lognormal, paper_fleet, server
from tests.planning.judging import assert_holds

pytestmark = pytest.mark.slow

QUICK = 0.02


def pooled(fleet):
    return replace(fleet, balancing="least-requests")


def pool(count=4, **changes):
    hosts = [server(f"s{index}", **changes) for index in range(count)]
    return pooled(fleet_of([application(exponential(1 / count), lognormal(1, 1))], hosts))


def test_the_papers_fleet_takes_a_sixth_less_power_than_with_random_shares(tmp_path):
    fleet = pooled(paper_fleet())
    policy = plan(fleet, effort=0.1)
    assert policy.power <= 10_250
    assert_holds(fleet, policy, 1e6)
    save_policy(policy, tmp_path / "policy.json")
    assert load_policy(tmp_path / "policy.json", fleet) == policy


def test_one_worker_alone_gets_the_speed_of_the_exact_formula():
    fleet = fleet_of([application(exponential(1), exponential(1))], [server(workers=1)])
    least = 1 + np.log(1 / 0.05) / 5  # P(S > t) = exp(-(speed - 1) t)
    assert least < plan(pooled(fleet), effort=0.1).speeds["s"] < 1.03 * least


def test_more_balancers_know_less_and_so_cost_more():
    many = replace(pool(), balancers=tuple(Balancer(f"b{n}", ("web",)) for n in range(8)))
    policy = plan(many, effort=QUICK)
    assert policy.speeds["s0"] > 1.05 * plan(pool(), effort=QUICK).speeds["s0"]
    assert_holds(many, policy, 3e5)


def test_a_ladder_saves_power_and_headroom_holds():
    fleet = pool(switch_delay=0.05)
    plain, stepped = (plan(fleet, effort=QUICK, ladder=x, headroom=0.2) for x in (False, True))
    assert stepped.ladders and stepped.power < plain.power
    assert 0.2 <= plain.headroom < 0.3 and stepped.headroom >= 0.2
    assert_holds(fleet, stepped, 3e5)
    assert not reference.judge(fleet.with_traffic(1.2), stepped, 3e5).misses()


def test_a_trace_holds_however_the_first_ties_fall():
    rng = np.random.default_rng(1)
    times = np.cumsum(rng.lognormal(-2, 1.2, 1200))
    trace = Trace(times, rng.lognormal(-0.4, 0.9, 1200), float(times[-1] + 1))
    fleet = replace(pool(), applications=(Application("web", trace),))
    policy = plan(fleet, effort=QUICK)
    assert policy.certificate.checks[0].worst_window > 0.05
    # Asked for so few requests, each judgement is of some orders only.
    assert 0.6 < max(reference.judge(fleet, policy, 1, seed).worst for seed in range(3)) <= 1


def test_a_rare_random_application_does_not_hide_a_server_that_gets_every_large_request():
    works = np.tile([0.2, 1.0], 200)
    works[1::2] *= np.linspace(0.5, 2, 200)
    beat = Application("web", Trace(np.arange(400) * 10.0, works, 4000.0))
    rare = application(exponential(500), exponential(0.01), "rare")
    hosts = [server(f"s{n}", low=0.1, applications=("web", "rare")) for n in range(2)]
    fleet = pooled(fleet_of([beat, rare], hosts, threshold=1.0))
    policy = plan(fleet, effort=QUICK)
    outcome = simulate(fleet, policy, requests=4000)
    assert 0 < max(found.violation for found in outcome.servers.values()) <= 0.05


def test_between_two_steps_only_some_servers_take_the_higher():
    hosts = [server(f"s{n}", 1.0, 2.0, steps=(1.0, 2.0), cores=8) for n in range(6)]
    fleet = pooled(fleet_of([application(exponential(1 / 60), exponential(1))], hosts, None))
    objective = replace(paper_fleet().slo, threshold=6.0)
    fleet = replace(fleet, applications=(replace(fleet.applications[0], slo=objective),))
    policy = plan(fleet, effort=QUICK)
    assert sorted(policy.speeds.values()) == [1, 1, 1, 1, 2, 2]
    assert_holds(fleet, policy, 3e5)


def plan_with_bad_luck(unlucky_tests, tests):
    def runner(trials, tick):
        results = run_in_threads(trials, tick)
        if trials[0].seed[1] == PROVING:
            tests.append(trials[0])
            for result in results if len(tests) <= unlucky_tests else ():
                result.tallies[..., LATE] += 0.06 * result.tallies[..., DONE]
        return results

    return plan_pooled(pool(2), job_for(pool(2), Options(), 0, QUICK, runner), quietly)


def test_a_failed_test_is_repeated_on_new_random_numbers_but_not_for_ever():
    tests = []
    policy = plan_with_bad_luck(2, tests)
    assert len({trial.seed for trial in tests}) == len(tests) == 3
    assert tests[-1].setup.ladders[0] == policy.ladder_of("s0")
    with pytest.raises(PlanningError, match="No plan was certified"):
        plan_with_bad_luck(6, [])


def test_a_pool_that_is_late_at_full_speed_is_refused_with_the_reason():
    with pytest.raises(PlanningError, match="late requests at full speed"):
        plan(pool(2, high=1.1), effort=QUICK)


def test_m2_is_for_random_shares_only():
    with pytest.raises(InputError, match="--balancing random"):
        plan(pooled(paper_fleet()), method="m2")


def every_ten(works, name="web"):
    return Application(name, Trace(10.0 * np.arange(len(works)), works, 10.0 * len(works)))


def test_a_late_share_that_jumps_at_one_speed_is_planned_just_above_it():
    works = np.full(100, 0.1)
    works[:8:2] = 4  # taking turns, one of two servers gets them all, and needs a speed over 0.8
    policy = plan(replace(pool(2), applications=(every_ten(works),)), effort=QUICK)
    assert 0.8 < policy.speeds["s0"] < 1


def test_the_worst_window_of_a_short_trace_is_as_long_as_the_certificate_says():
    short = np.full(25, 0.1)
    short[0] = 9
    applications = every_ten(np.full(300, 0.1)), every_ten(short, "short")
    hosts = server("s", 1, 1), server("t", 1, 1, applications=("short",))
    certificate = plan(pooled(fleet_of(applications, hosts)), effort=QUICK).certificate
    assert certificate.window == 250
    assert certificate.checks[1].worst_window == pytest.approx(1 / 25)
