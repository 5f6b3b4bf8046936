"""Rollouts in the model fleet, case by case."""

import pytest

from lowgear.control.rollout import Step
from tests.control.world import FULL, World, layout, speed_at

BOTH = ("lb1", "lb2")
OLD = layout({"s1": 3, "s2": 7}, {"web": {"s1": 0.25, "s2": 0.75}})
NEW = layout({"s1": 8, "s2": 2}, {"web": {"s1": 0.875, "s2": 0.125}})


def running(first):
    world = World()
    world.push(first)
    world.settle()
    return world


def speeds(world):
    return world.speed("s1").busy_speed, world.speed("s2").busy_speed


def run_to(world, step):
    while world.state.step is not step:
        for name in world.hosts:
            world.exchange(name)
        world.now += not world.decide()


def test_speeds_rise_then_traffic_moves_then_speeds_fall():
    world = running(OLD)
    world.push(NEW)
    seen = []
    for step in (Step.MOVE, Step.DRAIN, Step.LOWER, Step.DONE):
        run_to(world, step)
        seen.append((speeds(world), world.shares()["s1"]))
    assert seen == [((8, 7), 0.25), ((8, 7), 0.875), ((8, 7), 0.875), ((8, 2), 0.875)]


def test_the_first_rollout_runs_at_full_speed_until_unknown_traffic_has_drained():
    world = World()
    for name in world.hosts:
        world.connect(name)
    world.push(OLD)
    run_to(world, Step.LOWER)
    assert speed_at(world.speed("s1"), 1) == FULL
    world.settle()
    assert speed_at(world.speed("s1"), 1) == 3


@pytest.mark.parametrize(
    ("old", "new", "between"),
    [([2, 6], [3, 4, 9], [3, 6, 9]), (5, [3, 7], [5, 7]), ([3, 7], 5, [])],
)
def test_ladders_are_raised_rung_by_rung_and_never_sent_for_a_policy_without(old, new, between):
    world = running(layout({"s1": old}, {"web": {"s1": 1}}))
    world.push(layout({"s1": new}, {"web": {"s1": 1}}))
    run_to(world, Step.MOVE)
    assert world.speed("s1").ladder == between
    assert world.speed("s1").busy_speed == max(between, default=7)


@pytest.mark.parametrize("culprit", ["s1", "lb1"])
def test_a_rejection_ends_on_the_previous_policy(culprit):
    world = running(OLD)
    number = world.push(NEW)
    world.settle(rejecting={culprit})
    assert (world.state.failed, world.state.reason) == (number, f"{culprit} rejected it: no")
    assert (speeds(world), world.shares()["s1"]) == ((3, 7), 0.25)


def test_an_agent_that_dies_during_a_step_rolls_it_back():
    world = running(OLD)
    world.push(NEW)
    world.settle(down={"s1"})
    assert world.state.reason == "s1 did not answer in time at step raise"
    assert world.shares()["s1"] == 0.25


def test_a_balancer_that_never_answers_may_have_moved_the_traffic_after_all():
    world = running(OLD)
    world.push(NEW)
    world.settle(mute={"lb1"})
    assert (world.state.step, world.state.target) == (Step.DONE, 1)
    assert speeds(world) == (8, 7)
    world.settle()
    assert speeds(world) == (3, 7)


def test_a_server_that_is_down_keeps_its_old_share_until_it_is_raised():
    world = running(OLD)
    world.settle(down={"s1"})
    number = world.push(NEW)
    world.settle(down={"s1"})
    assert (world.state.target, world.state.failed) == (number, None)
    assert world.shares() == {"s1": 0.25, "s2": 0.75}
    world.settle()
    assert (speeds(world), world.shares()["s1"]) == ((8, 2), 0.875)


def test_a_server_that_is_down_but_fast_enough_gets_its_new_share():
    world = running(OLD)
    world.settle(down={"s2"})
    world.push(layout({"s1": 3, "s2": 7}, {"web": {"s1": 0.125, "s2": 0.875}}))
    world.settle(down={"s2"})
    assert world.shares()["s2"] == 0.875


def test_a_new_server_gets_no_traffic_before_its_agent_answers():
    world = running(OLD)
    world.settle(down={"s3"})
    world.push(layout({"s1": 3, "s3": 3}, {"web": {"s1": 0.5, "s3": 0.5}}))
    world.settle(down={"s3"})
    assert world.shares() == {"s1": 1, "s3": 0}


def test_a_balancer_that_is_down_keeps_its_revision_live_until_the_fleet_drops_it():
    world = running(layout({"s1": 3, "s2": 7}, {"web": {"s1": 0.25, "s2": 0.75}}, BOTH))
    world.settle(down={"lb2"})
    for speed in (9, 8):
        world.push(layout({"s1": speed, "s2": 2}, {"web": {"s1": 0.875, "s2": 0.125}}, BOTH))
        world.settle(down={"lb2"})
    assert world.state.failed is None
    assert speeds(world) == (8, 7)  # the revision in between, which it never had, is not kept
    world.push(NEW)
    world.settle(down={"lb2"})
    assert speeds(world) == (8, 2)


def test_a_host_that_the_new_fleet_calls_slower_is_not_asked_for_its_old_speed():
    world = running(OLD)
    slower = layout({"s1": 8, "s2": 2}, {"web": {"s1": 0.875, "s2": 0.125}})
    slower.servers["s2"].full_speed = 5
    world.push(slower)
    run_to(world, Step.MOVE)
    assert speeds(world) == (8, 5)
