"""An operator's changes, while hosts sleep or fail to wake."""

from dataclasses import replace

import pytest

from lowgear_proto.v1 import operator_pb2 as pb
from tests.control.faultsim import events, fleets
from tests.control.faultsim.gears.fleets import like_hosts
from tests.control.faultsim.hosts import Context

EVERY_HOST = {"s1", "s2", "s3", "s4"}


def test_a_static_push_first_wakes_every_host_and_a_dry_run_wakes_none(night):
    dry = night.push_gears(dry_run=True)
    night.wait(5)
    assert not dry.refusal and len(night.off) == 3
    request = night.push(night.fleet, fleets.plan(night.fleet))
    assert night.wait_until(lambda: request.revision) and not night.off
    assert night.follow(request) == "applied" and night.serving == EVERY_HOST
    night.wait(60)
    assert not night.off and not night.status().gears
    assert night.follow(night.roll_back()) == "applied"
    assert night.wait_until(lambda: len(night.off) == 3)


def test_a_drain_wakes_one_host_in_the_others_place_and_an_undrain_wakes_its_own(night):
    (name,) = night.serving
    assert night.follow(night.set_drained([name], True)) == "applied"
    assert len(night.serving) == 1 and name not in night.serving and len(night.off) == 2
    asleep = min(night.off)
    assert night.follow(night.set_drained([asleep], True)) == "applied" and asleep in night.off
    assert night.follow(night.set_drained([asleep], False)) == "applied"
    assert night.servers[asleep].is_ready


def test_a_drain_that_the_rest_cannot_take_now_is_refused(night):
    night.level = 1.0
    assert night.wait_until(lambda: night.serving == EVERY_HOST)
    refusal = night.follow(night.set_drained(["s1", "s2"], True))
    assert "of the load that they have now" in refusal


def test_gears_need_a_balancer(night):
    unrouted = replace(like_hosts(4), balancers=())
    assert "no balancer of the fleet routes web" in night.follow(night.push_gears(fleet=unrouted))
    assert len(night.off) == 3


def test_drain_while_paused_ends_though_a_host_fails_to_wake(night):
    (serving,), broken = night.serving, min(night.off)
    night.servers[broken].quirk = "never wakes"
    night.set_paused(True)
    night.wait(100)
    request = night.set_drained([serving], True)
    assert night.follow(request) == "applied"


def test_a_drain_is_refused_when_its_replacements_fail_to_wake(night):
    night.level = 0.3
    night.wait(200)
    for name in night.off:
        night.servers[name].quirk = "never wakes"
    before = set(night.serving)
    request = night.set_drained([min(before)], True)
    outcome = night.wait_until(lambda: request.refusal or night.outcome(request), most=400)
    assert "of the load that they have now" in outcome


def test_wake_all_just_after_a_restart_takes_no_serving_host_out(site):
    world = site()
    world.level = 1.0
    assert world.wait_until(lambda: len(world.serving) == 4)
    world.wait(20)
    for n in ("s1", "s2"):
        events.agent_fault(world, n, "killed")
    events.restart_controller(world)
    world.call("Wake", pb.WakeRequest(all=True, seconds=1000))
    world.wait(100)
    assert len(world.serving) == 4


@pytest.mark.parametrize("change", ["push", "undrain"])
def test_a_static_policy_is_refused_while_ready_holds_a_host_back(night, change):
    name, fleet = min(night.off), night.fleet.with_traffic(0.5)
    night.servers[name].quirk = "stale"
    if change == "undrain":
        assert night.follow(night.set_drained([name], True)) == "applied"
    outcome = night.follow(night.push(fleet, fleets.plan(fleet)))
    if change == "undrain":
        outcome = night.follow(night.set_drained([name], False))
    assert f"holds back {name}" in outcome and name not in night.serving


def test_a_dry_run_of_a_drain_counts_on_the_hosts_that_sleep(night):
    request = pb.SetDrainedRequest(servers=night.serving, drained=True, dry_run=True)
    asked = night.ask(lambda service: service.SetDrained(request, Context()))
    assert night.wait_until(asked.task.done) and not asked.refusal and len(night.off) == 3


def test_a_wake_says_who_and_why_and_cuts_no_longer_one_short(night):
    night.call("Wake", pb.WakeRequest(servers=["s2"], seconds=7200, message="deploying"))
    night.call("Wake", pb.WakeRequest(servers=["s2"], seconds=1))
    night.wait(60)
    assert "s2" not in night.off and night.sleep_of("s2").obstacle.endswith(": deploying")
    shifts = night.call("GetHistory", pb.GetHistoryRequest(shifts=True)).shifts
    assert any("keeping s2 awake for 2 hours" in shift.reason for shift in shifts)
    night.call("Wake", pb.WakeRequest(servers=["s2"], seconds=0))
    assert not night.sleep_of("s2").obstacle


def test_no_host_is_tested_during_a_pause(site):
    world = site(proven=())
    assert world.follow(world.set_drained(["s2"], True)) == "applied"
    world.set_paused(True)
    world.wait(2)
    assert "the fleet is paused" in world.follow(world.test_sleep("s2")[0]) and not world.off
