"""Four like hosts behind one balancer, on the fault simulation's virtual clock."""

from contextlib import ExitStack, closing

import pytest

from tests.control.faultsim.gears.fleets import like_hosts
from tests.control.faultsim.gears.world import GearedWorld


@pytest.fixture
def site():
    """Makes a world with gears in force, at the load of a night."""
    with ExitStack() as stack:

        def make(proven=("s1", "s2", "s3", "s4"), watch_only=False, **options):
            world = stack.enter_context(closing(GearedWorld(like_hosts(4), **options)))
            world.take_as_proven(proven)
            world.level = 0.05
            world.push_gears(watch_only=watch_only)
            world.wait(30)
            return world

        yield make


@pytest.fixture
def night(site):
    world = site()
    assert len(world.off) == 3
    return world
