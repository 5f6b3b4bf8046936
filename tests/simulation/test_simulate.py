"""Whole fleets."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.support import reference
from lowgear import InputError, plan, simulate
from lowgear.fleet.model import Balancer, Objective
from lowgear.simulation import schedule
from lowgear.simulation.balancing.prices import simulate_dynamic, why_not_dynamic
from lowgear.simulation.traffic.sources import request_stream
from tests.builders import (
    application,
    even_policy,
    exponential,
    fleet_of,
    lognormal,
    paper_fleet,
    server,
)


@pytest.fixture(scope="module")
def paper():
    return paper_fleet(), plan(paper_fleet(), method="m2")


def test_the_papers_policy_gives_the_known_late_shares(paper):
    known = [0.0259, 0.0252, 0.0092, 0.0069, 0.0108, 0.0108, 0.0400, 0.0126, 0.0124, 0.0472]
    outcome = simulate(*paper, requests=16_000_000)
    assert [s.violation for s in outcome.servers.values()] == pytest.approx(known, rel=0.08)
    assert outcome.power == pytest.approx(16_767.49, rel=0.003)
    assert outcome.power_interval[0] < outcome.power < outcome.power_interval[1]


@pytest.mark.parametrize("requests", [1, 7, 1000, 2_000_003])
def test_runs_exactly_the_requests_asked_for(paper, requests):
    outcome = simulate(*paper, requests=requests)
    assert outcome.requests == requests
    assert sum(server.requests for server in outcome.servers.values()) == requests
    assert sum(app.requests for app in outcome.applications.values()) == requests


def test_the_seed_alone_decides_the_outcome(paper, monkeypatch):
    first = simulate(*paper, requests=2_000_000, seed=4)
    monkeypatch.setattr(schedule, "cpu_count", lambda: 1)
    assert simulate(*paper, requests=2_000_000, seed=4) == first
    assert simulate(*paper, requests=2_000_000, seed=5) != first


def test_the_request_stream_is_what_a_short_run_simulates(paper):
    _, _, applications = next(request_stream(paper[0], seed=3))
    outcome = simulate(*paper, requests=30_000, seed=3)
    counts = np.bincount(applications[:30_000]).tolist()
    assert [found.requests for found in outcome.applications.values()] == counts


@pytest.mark.parametrize("speed", [2.0, 0.5], ids=["stable", "overloaded"])
def test_memory_does_not_grow_with_the_run(speed, monkeypatch):
    monkeypatch.setattr(schedule, "cpu_count", lambda: 1)
    servers = [server(f"s{index}") for index in range(256)]
    fleet = fleet_of([application(exponential(1 / 256), exponential(1))], servers)

    def peak(requests):
        tracemalloc.start()
        simulate(fleet, even_policy(fleet, speed), requests=requests)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(9_000_000) < 1.3 * peak(4_000_000)


def test_an_overloaded_server_fails_requests_and_misses_its_objective():
    servers = [server(f"s{index}") for index in range(256)]
    fleet = fleet_of([application(exponential(1 / 256), exponential(10))], servers)
    outcome = simulate(fleet, even_policy(fleet, 1.0), requests=1_500_000)
    assert outcome.failed > 0
    assert outcome.servers["s0"].verdict == "missed"


def test_sequences_and_objectives_of_both_kinds_agree_with_the_reference():
    applications = [
        application(lognormal(0.5, 2), lognormal(1, 1), slo=Objective(2.0, 0.05)),
        application(exponential(4), lognormal(3, 1), "batch"),
    ]
    servers = [server(name, applications=("web", "batch")) for name in ("a", "b")]
    balancers = tuple(Balancer(name, ("web", "batch")) for name in ("x", "y"))
    fleet = fleet_of(applications, servers, balancers=balancers)
    policy = even_policy(fleet, 2.2, sequences={"web": ("a", "b")})
    ours, theirs = simulate(fleet, policy, requests=2_000_000), reference.judge(fleet, policy, 2e6)
    for (kind, name), (share, error, _) in theirs.late.items():
        found = (ours.servers if kind == "server" else ours.applications)[name]
        assert found.violation == pytest.approx(share, abs=5 * error)
    random = simulate(fleet, replace(policy, sequences={}), requests=2_000_000)
    assert random.applications["web"].interval[0] > ours.applications["web"].interval[1]


def test_odd_arguments_are_refused_and_whole_floats_are_taken(paper):
    assert simulate(*paper, requests=1e3).requests == 1000
    with pytest.raises(InputError, match="whole numbers"):
        simulate(*paper, seed=1.5)
    with pytest.raises(InputError, match="above 0"):
        paper[0].with_traffic(float("nan"))


def test_a_policy_for_another_fleet_is_refused(paper):
    with pytest.raises(InputError, match="s10"):
        simulate(paper[0].without({"s10"}), paper[1])


def test_the_dynamic_baseline_gives_the_papers_power(paper):
    outcome = simulate_dynamic(paper[0], requests=500_000)
    assert outcome.power == pytest.approx(18_421, rel=0.04)
    assert outcome.violation < 0.001
    static = simulate(*paper, requests=500_000)
    for name, found in outcome.applications.items():
        assert found.requests == static.applications[name].requests


def test_the_dynamic_baseline_says_where_it_does_not_apply():
    fleet = fleet_of([application(exponential(1), exponential(1))], [server("big", cores=4)])
    assert "big" in why_not_dynamic(fleet, 1000)
