import json
from dataclasses import replace

import numpy as np
import pytest

from lowgear.control.revisions.addresses import EmulatedAddresses, RealAddresses
from lowgear.control.revisions.config import Config, configure
from lowgear.control.rollout.inability import why_unfollowable
from lowgear.control.rollout.speeds import cover
from lowgear.files.fleet_file import load_fleet
from lowgear.fleet.model import Objective, Trace
from lowgear.fleet.policy import Policy
from tests.control.harness import fleet_file

ONLY_S1 = Policy("manual", None, {"web": {"s1": 1.0}}, {"s1": 2}, headroom=0.25)


@pytest.fixture
def fleet(tmp_path):
    return load_fleet(fleet_file(tmp_path))


def test_a_server_that_the_policy_leaves_out_is_a_standby(fleet):
    config = configure(fleet, ONLY_S1, RealAddresses())
    (route,) = config.balancers["lb"].routes
    assert [(b.server, b.port, b.share) for b in route.backends] == [
        ("s1", 9000, 1),
        ("s2", 9001, 0),
    ]
    assert (config.servers["s2"].busy_speed, config.servers["s2"].planned_load) == (0.4, 0)


def test_the_guard_is_told_the_load_with_headroom_and_the_tightest_threshold(fleet):
    strict = replace(fleet.applications[0], slo=Objective(0.02, 0.5))
    plan = configure(replace(fleet, applications=(strict,)), ONLY_S1, RealAddresses()).servers["s1"]
    assert (plan.planned_load, plan.planned_rate, plan.threshold_seconds) == (1.25, 125, 0.02)


@pytest.mark.parametrize("start", [0, 40, 95])
def test_the_guard_is_told_a_traces_mean_and_how_far_a_burst_gets_ahead_of_it(fleet, start):
    times = np.sort((start + np.arange(1000) / 100) % 100)  # 100 s of traffic come within 10 s
    bursty = replace(fleet.applications[0], traffic=Trace(times, np.full(1000, 0.01), 100))
    config = configure(replace(fleet, applications=(bursty,)), ONLY_S1, RealAddresses())
    plan = cover([config.servers["s1"], config.servers["s2"]], as_ladder=False)
    assert (plan.planned_rate, plan.mean_rate) == pytest.approx((125, 12.5), rel=0.02)
    assert (plan.mean_load, plan.burst_seconds) == pytest.approx((0.125, 90), rel=0.001)


def test_an_emulation_scales_times_and_rates_but_no_speed(fleet, tmp_path):
    ports = {"listeners": {"front": {"web": 1}}, "backends": {"s1": {"web": 2}, "s2": {"web": 3}}}
    (path := tmp_path / "emulation.json").write_text(json.dumps({"time_scale": 10} | ports))
    config = configure(fleet, ONLY_S1, EmulatedAddresses(path))
    plan, (route,) = config.servers["s1"], config.balancers["front"].routes
    assert (plan.busy_speed, plan.planned_load) == (2, 1.25)
    assert (plan.planned_rate, plan.threshold_seconds, config.longest_threshold) == (12.5, 0.5, 0.5)
    assert [route.port, *(backend.port for backend in route.backends)] == [1, 2, 3]


def test_a_fleet_without_an_objective_can_be_laid_out(fleet):
    assert configure(replace(fleet, slo=None), ONLY_S1, RealAddresses()).longest_threshold > 0


def test_only_a_balancer_that_knows_names_does_without_addresses(fleet):
    bare = replace(fleet, servers=tuple(replace(s, address=None) for s in fleet.servers))
    config = configure(bare, ONLY_S1, RealAddresses())
    for attached in ({}, {"lb": frozenset({"probe"})}):
        assert "server s1, which has no address" in why_unfollowable(config, Config(), attached)
    assert why_unfollowable(config, Config(), {"lb": frozenset({"by-name"})}) is None
    assert why_unfollowable(config, config, {}) is None  # its agent is only away
    assert configure(replace(bare, balancers=()), ONLY_S1, RealAddresses()).balancers == {}
