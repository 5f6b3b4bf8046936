"""At no step of any rollout does a server get a policy's traffic at less than its speed."""

import itertools
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lowgear.control.rollout import Step
from tests.control.world import BALANCERS, World, as_fast, random_layout

seeds = st.integers(0, 2**32)


def buffet(world, chance, events):
    """Anything that can happen, in any order."""
    rarity = chance.choice([1, 4, 30])  # calm stretches let rollouts get somewhere
    for _ in range(events):
        name = chance.choice(list(world.hosts))
        if chance.random() < 0.1 / rarity:
            chance.choices(
                [world.crash, world.toggle_pause, lambda n=name: world.disconnect(n)], [2, 1, 8]
            )[0]()
        elif chance.random() < 0.15:
            world.decide()
            world.now += chance.random() < 0.3
        elif world.state.step is Step.DONE and chance.random() < 0.05:
            earlier = [layout for layout in world.layouts.values() if layout.servers]
            go_back = earlier and chance.random() < 0.3
            world.push(chance.choice(earlier) if go_back else random_layout(chance))
        elif chance.random() < 0.03 * rarity**0.5:
            world.connect(name)
        else:
            world.send(name)
            world.receive(name, accept=chance.random() > 0.1 / rarity)
            if chance.random() < 0.7:
                world.answer(name)


def assert_exactly_as_planned(world, planned):
    for name, speeds in planned.servers.items():
        assert as_fast(world.speed(name), speeds) and as_fast(speeds, world.speed(name))
        assert world.speed(name).ladder == speeds.ladder
    for name, routing in planned.balancers.items():
        assert world.hosts[name].in_force.routing == routing


@given(seeds)
def test_no_server_is_ever_too_slow_and_the_fleet_converges(seed):
    chance, world = random.Random(seed), World()
    buffet(world, chance, 1200)

    world.settle()
    if world.state.paused:
        world.toggle_pause()
    last = random_layout(chance)
    retired = set(world.hosts) - last.servers.keys() - last.balancers.keys()
    world.settle(down=retired)
    number = world.push(last)
    world.settle(down=retired)
    assert (world.state.step, world.state.live) == (Step.DONE, {number})
    assert_exactly_as_planned(world, last)


@pytest.mark.parametrize("rejecting_at", [None, Step.RAISE, Step.MOVE, Step.LOWER])
@settings(max_examples=2)
@given(seed=seeds)
def test_a_crash_after_any_event_changes_nothing_in_the_end(seed, rejecting_at):
    for crash_at in itertools.count(0, 3):
        chance, world = random.Random(seed), World()
        old, new = random_layout(chance), random_layout(chance)
        world.push(old)
        world.settle()
        number = world.push(new)
        events = 0
        while world.state.step is not Step.DONE:
            for name in world.hosts:
                if events == crash_at:
                    world.crash()
                events += 1
                world.connect(name)
                refuse = world.state.step is rejecting_at and not world.state.failed
                concerned = (name in BALANCERS) == (rejecting_at is Step.MOVE)
                world.exchange(name, accept=not (refuse and concerned))
            world.now += not world.decide()
        winner = old if world.state.failed else new
        assert world.state.failed in ((None, number) if rejecting_at else (None,))
        if rejecting_at in (Step.RAISE, Step.MOVE):
            assert winner is old
        world.settle(down=set(world.hosts) - winner.servers.keys() - winner.balancers.keys())
        assert_exactly_as_planned(world, winner)
        if crash_at >= events:
            break


def test_the_invariant_catches_a_rollout_that_does_not_drain():
    with pytest.raises(AssertionError, match="too slow"):
        for seed in range(50):
            buffet(World(drain=0), random.Random(seed), 1200)
