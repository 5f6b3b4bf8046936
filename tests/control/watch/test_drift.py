"""From agents' counters to drift, and from drift to the conditions of a new plan."""

from dataclasses import replace

import numpy as np
import pytest

from lowgear.control.agents.readings import Readings
from lowgear.control.revisions.expected import forecast
from lowgear.control.revisions.records import Conditions
from lowgear.control.revisions.variability import swing
from lowgear.control.watch.drift import Observation, find_drift, observed_conditions
from lowgear.files.fleet_file import load_fleet
from lowgear.fleet.model import Application, Trace
from lowgear.fleet.policy import Certificate, Policy
from lowgear_proto.v1.agent_pb2 import HostReport, Report
from tests.control.harness import fleet_file

POLICY = Policy("manual", None, {"web": {"s1": 0.5, "s2": 0.5}}, {"s1": 2, "s2": 2})
BURSTY = Trace(np.r_[np.arange(0, 100, 0.02), np.arange(100, 200, 1 / 150)], np.ones(20_000), 200)


@pytest.fixture
def fleet(tmp_path):
    return load_fleet(fleet_file(tmp_path))


def seen(s1, s2, size=0.01, seconds=60):
    return Observation(seconds, {"web": {"s1": s1, "s2": s2}}, {"s1": s1 * size, "s2": s2 * size})


def kinds(observation, plan):
    return {drift.kind for drift in find_drift(observation, plan)}


@pytest.mark.parametrize(
    ("observation", "expected"),
    [
        (seen(52, 53), set()),
        (seen(75, 75), {"rate", "utilisation"}),
        (seen(25, 25), {"rate", "utilisation"}),
        (seen(80, 20), {"share", "utilisation"}),
        (seen(50, 50, size=0.02), {"utilisation"}),
        (seen(0, 0), {"rate", "utilisation"}),
        (Observation(60), set()),
    ],
)
def test_each_kind_of_drift(fleet, observation, expected):
    assert kinds(observation, forecast(fleet, POLICY, 1, 60)) == expected


@pytest.mark.parametrize(("seconds", "time_scale"), [(0.2, 1), (5, 1), (60, 1000), (1, 0.01)])
def test_chance_alone_is_not_drift_however_few_the_requests(fleet, seconds, time_scale):
    chance, plan = np.random.default_rng(1), forecast(fleet, POLICY, time_scale, seconds)
    flags = 0
    for counts in chance.poisson(50 / time_scale * seconds, (1000, 2)):
        work = chance.gamma(counts, 0.01 * time_scale) / seconds
        rates = dict(zip(("s1", "s2"), counts / seconds, strict=True))
        observation = Observation(seconds, {"web": rates}, dict(zip(rates, work, strict=True)))
        flags += bool(kinds(observation, plan))
    assert flags <= 5


def test_traffic_within_the_certified_headroom_is_not_drift(fleet):
    roomy = replace(POLICY, certificate=Certificate("", 0.95, (), headroom=0.6))
    assert kinds(seen(75, 75), forecast(fleet, roomy, 1, 60)) == set()


def test_a_trace_may_be_as_busy_and_as_quiet_as_it_was_recorded(fleet):
    application = Application("web", replace(BURSTY, works=BURSTY.works / 100))
    assert swing(application, 60) == pytest.approx((0.5, 1.5), rel=0.01)
    plan = forecast(replace(fleet, applications=(application,)), POLICY, 1, 60)
    assert kinds(seen(75, 75), plan) == kinds(seen(25, 25), plan) == set()
    assert "rate" in kinds(seen(150, 150), plan)
    factor = observed_conditions(seen(150, 150), plan, Conditions()).rates["web"]
    assert factor == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize(("rate", "size"), [(100, 0.01), (75, 0.015), (75, 0.002), (20, 0.005)])
def test_a_plan_for_the_observed_conditions_shows_no_drift(fleet, rate, size):
    old = Conditions(rates={"web": 1.5}, work=0.5)
    observation = seen(rate, rate, size)
    new = observed_conditions(observation, forecast(old.applied_to(fleet), POLICY, 1, 60), old)
    (web,) = new.applied_to(fleet).applications
    assert (web.rate, web.mean_work) == pytest.approx((2 * rate, size))
    assert kinds(observation, forecast(new.applied_to(fleet), POLICY, 1, 60)) == set()


def test_readings_slide_survive_a_restart_and_never_turn_unknown_into_zero():
    readings = Readings(window=10)
    for second in range(100):
        readings.add(
            Report(uptime_seconds=second, host=HostReport(work=max(second, 3 * second - 100)))
        )
    assert (readings.is_full, readings.host_rate("work")) == (True, 3)
    assert readings.host_rate("energy_joules") is None
    readings.add(Report(uptime_seconds=1, host=HostReport(work=0)))
    assert (readings.is_full, readings.host_rate("work")) == (False, None)
    readings.add(Report(uptime_seconds=2, host=HostReport(work=float("nan"))))
    assert readings.host_rate("work") is None
