import statistics
import time
from collections import Counter

from tests.faults.live import FULL_SPEED, policy
from tests.waiting import until

ALONE = policy((1, 0, 0), (2, 0.8, 0.8))
LADDER = (0.85, 0.9, 0.95, 1.0, 1.05)
STEPPED = policy(
    (0, 0.5, 0.5),
    (0.8, 1.05, 1.05),
    ladders={"s-2": LADDER, "s-3": LADDER},
    sequences={"web": ("s-2", "s-3")},
)
ROUND_ROBIN = policy(
    (1 / 3,) * 3,
    (1.05,) * 3,
    ladders=dict.fromkeys(("s-1", "s-2", "s-3"), LADDER),
    sequences={"web": ("s-1", "s-2", "s-3")},
)


def seconds_until_guards_meet_doubled_traffic(live, servers):
    """Unguarded, each server would be over its capacity, and its queue would only grow.

    The seconds are counted in requests, since a starved machine skips some: then nothing doubles.
    """
    until(lambda: not live.guarding(), "the planned speeds")
    with live.traffic() as extra:
        until(lambda: all(live.speed(s) == FULL_SPEED for s in servers), "the guards")
        acted = time.monotonic()
        extra.after(acted + 1.5)
        # Under the doubled traffic the queues empty again. Unguarded, this median stays over 0.3.
        until(lambda: statistics.median(r.latency for r in extra.next()) < 0.1, "short queues")
        assert live.guarding() == servers
    assert extra.failed == []
    sent = sum(response.request.time <= acted for response in extra.responses)
    return sent / live.fleet.applications[0].rate


def test_doubled_traffic_sets_off_the_guard_which_then_lets_go(live):
    live.roll_out(ALONE)
    with live.traffic() as traffic:
        traffic.next(150)
        assert seconds_until_guards_meet_doubled_traffic(live, {"s-1"}) < 2
        until(lambda: not live.guarding(), "the guard to let go")
        assert live.speed("s-1") <= 2
    assert "The overload guard holds full speed" in live.log("s-1")
    assert traffic.failed == []


def spread(traffic):
    """How many of 180 consecutive requests each server answered."""
    first = traffic.next(1)[0].request.number

    def answered():
        found = [r for r in traffic.responses if first <= r.request.number < first + 180]
        return len(found) == 180 and Counter(response.server for response in found)

    return until(answered, "180 consecutive responses")


def assert_even(counts, servers):
    # A random split would typically be 10 apart.
    assert counts.keys() == servers
    assert max(counts.values()) - min(counts.values()) <= 4


def test_ladders_and_sequences_go_through_a_rollout_and_the_guard(live):
    seen = set()

    def has_used_every_rung():
        seen.add(live.speed("s-3"))
        return seen >= {0.8, *LADDER}

    with live.traffic() as traffic:
        live.roll_out(STEPPED)
        assert_even(spread(traffic), {"s-2", "s-3"})
        until(has_used_every_rung, "every rung")
        # A service that this machine starves looks overloaded, so the guard may have acted.
        assert seen - {FULL_SPEED} == {0.8, *LADDER}
        seconds_until_guards_meet_doubled_traffic(live, {"s-2", "s-3"})
    until(lambda: live.speed("s-3") == 0.8, "the guard to let go")
    assert traffic.failed == []


def assert_leaves_rotation_in_time(live, traffic, server):
    assert server in traffic.served_by()
    earlier, killed_at = len(traffic.failed), time.monotonic()
    live.kill(f"{server} service")
    assert None not in {response.server for response in traffic.after(killed_at + 3, count=100)}
    assert all(failure.request.time < killed_at + 3 for failure in traffic.failed[earlier:])


def test_a_dead_back_end_leaves_the_sequence_without_the_controller(live):
    live.roll_out(ROUND_ROBIN)
    live.kill("controller")
    with live.traffic() as traffic:
        assert_leaves_rotation_in_time(live, traffic, "s-3")
        assert_even(spread(traffic), {"s-1", "s-2"})
        live.start("s-3 service")
        until(lambda: "s-3" in traffic.served_by(), "s-3 to return to rotation")


def test_a_dead_back_end_leaves_rotation_and_a_certified_plan_follows(live):
    def replanned():
        entry = live.status().entry
        return entry.action == "replan" and entry.outcome == "applied" and entry

    with live.traffic() as traffic:
        assert_leaves_rotation_in_time(live, traffic, "s-1")
        failures = len(traffic.failed)
        entry = until(replanned, "the new plan")
        assert (entry.assurance, entry.without) == ("certified", ["s-1"])
        assert traffic.served_by() == {"s-2", "s-3"}
    assert len(traffic.failed) == failures
