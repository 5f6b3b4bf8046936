"""Refusals: who is at fault, what would help, and never a false claim."""

import re

import numpy as np
import pytest

from lowgear import InfeasibleError, InputError, PlanningError, plan
from lowgear.fleet.model import Application, Objective, Trace
from lowgear.planning.floor import floor_power
from tests.builders import application, exponential, fixed, fleet_of, paper_fleet, server


@pytest.mark.parametrize("method", ["certified", "m2"])
def test_an_overload_names_the_application_and_the_missing_capacity(method):
    applications = [
        application(exponential(1), exponential(1)),
        application(exponential(0.1), exponential(1), "video"),
    ]
    servers = [server("a"), server("b", applications=("web", "video"))]
    with pytest.raises(InfeasibleError) as refusal:
        plan(fleet_of(applications, servers), method=method)
    assert re.search(
        r"of video bring 10 .*\(b\) do at most 8 .* than 2 .*20.0%", str(refusal.value)
    )


@pytest.mark.parametrize("method", ["certified", "m2"])
def test_requests_too_large_for_any_speed_name_the_threshold_that_would_do(method):
    fleet = fleet_of([application(exponential(100), exponential(40))], [server()])
    with pytest.raises(InfeasibleError, match=r"alone on s .* 36.8% .* web .* above 15 "):
        plan(fleet, method=method)


def test_an_applications_own_objective_is_checked_too():
    web = application(exponential(100), fixed(40), slo=Objective(2.0, 0.01))
    with pytest.raises(InfeasibleError, match=r"100% .* web .* above 5 "):
        plan(fleet_of([web], [server()], threshold=None))


def test_a_server_too_slow_for_the_requests_is_left_unused_and_not_blamed():
    servers = [server("slow", high=0.6), server("fast")]
    policy = plan(fleet_of([application(exponential(10), fixed(4))], servers), effort=0.05)
    assert policy.routing["web"] == {"fast": 1.0}
    assert policy.speeds["slow"] == 0.5


def test_large_requests_may_be_late_where_they_are_few_among_many():
    applications = [
        application(exponential(1), exponential(0.1)),
        application(exponential(500), fixed(100), "export"),
    ]
    fleet = fleet_of(applications, [server(applications=("web", "export"))])
    assert plan(fleet, effort=0.05).certificate.checks[0].bound <= 0.05


def test_a_miss_caused_by_waiting_is_reported_without_claiming_a_proof():
    fleet = fleet_of([application(exponential(0.13), exponential(1))], [server()], threshold=1)
    with pytest.raises(PlanningError, match=r"server s has .*% late.*does not prove") as refusal:
        plan(fleet, effort=0.05)
    assert not isinstance(refusal.value, InfeasibleError)


def test_a_violation_too_small_to_simulate_is_refused_at_once():
    fleet = fleet_of([application(exponential(1), exponential(0.1))], [server()], violation=1e-12)
    with pytest.raises(PlanningError, match="cannot be certified"):
        plan(fleet)


def test_a_refusal_under_headroom_says_so():
    fleet = fleet_of([application(exponential(0.2), exponential(1))], [server()])
    with pytest.raises(InfeasibleError, match=r"^With 100% more traffic: .*less headroom"):
        plan(fleet, headroom=1.0)


def test_a_long_trace_beside_fast_traffic_is_refused_at_once():
    week = Application("report", Trace(np.arange(168) * 3600.0, np.ones(168), 604_800.0))
    fast = application(exponential(0.001), exponential(0.001))
    fleet = fleet_of([fast, week], [server(applications=("web", "report"))])
    with pytest.raises(PlanningError, match="Shorten that trace"):
        plan(fleet)


def test_a_fleet_without_an_objective_is_refused():
    with pytest.raises(InputError, match="--threshold"):
        plan(fleet_of([application(exponential(1), fixed(1))], [server()], threshold=None))


def test_the_floor_of_the_papers_fleet():
    assert floor_power(paper_fleet()) == pytest.approx(7560, rel=0.001)
