import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowgear.emulation.clock import PATIENCE, SLACK, Clock


class Watch:
    """A clock, and the wall time that drives it."""

    def __init__(self, time_scale=1.0):
        self.wall = 100.0
        self.clock = Clock(time_scale, wall=lambda: self.wall)

    def tick(self, seconds, every=0.001):
        for _ in range(round(seconds / every)):
            self.wall += every
            self.clock.now()
        return self.clock.now()


def test_time_is_scaled():
    assert Watch(time_scale=0.04).tick(2) == pytest.approx(50)


def test_a_stall_of_this_process_is_left_out():
    watch = Watch()
    watch.tick(1)
    watch.tick(0.3, every=0.3)
    assert watch.tick(1) == pytest.approx(2 + SLACK)


def test_time_waits_for_a_message_that_is_held_up():
    watch = Watch()
    watch.clock.depart(1)
    assert watch.tick(0.3) == pytest.approx(SLACK)
    watch.clock.arrive(1)
    assert watch.tick(1) == pytest.approx(1 + SLACK)


def test_a_message_can_be_given_less_slack_than_a_stall():
    watch = Watch()
    watch.clock = Clock(1.0, lambda: watch.wall, transit_slack=0.001)
    assert watch.tick(0.3, every=0.3) == pytest.approx(SLACK)
    watch.clock.depart(1)
    assert watch.tick(0.3) == pytest.approx(SLACK + 0.001)


def test_a_router_that_hangs_shows_as_latency():
    watch = Watch()
    watch.clock.depart(1)
    assert watch.tick(PATIENCE + 1) == pytest.approx(1, abs=0.01)


@given(st.lists(st.tuples(st.floats(0, 3), st.booleans(), st.integers(0, 3))))
def test_time_never_runs_backwards_or_ahead_of_the_wall(events):
    watch, before = Watch(), 0.0
    for pause, departs, number in events:
        watch.wall += pause
        now = watch.clock.now()
        assert -1e-9 <= now - before <= min(pause, SLACK) + 1e-9
        (watch.clock.depart if departs else watch.clock.arrive)(number)
        before = now
