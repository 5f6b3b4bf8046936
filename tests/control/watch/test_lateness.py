"""The rule for one objective, on simulated queues and on scripted counts."""

from itertools import pairwise

import pytest

from lowgear.control.agents.late_counts import LateCounts, Tally, Timed
from lowgear.control.revisions.objectives import WatchedObjective
from lowgear.control.watch.lateness import Lateness
from lowgear_proto.v1.agent_pb2 import LateCount
from tests.control.watch.queues import Queue

GOOD, BAD = Tally(100, 0), Tally(100, 100)


def objective(violation=0.01, tolerated=None):
    return WatchedObjective(0.1, violation, tolerated or violation, 1.0, frozenset({"s1"}))


def seconds_held(gain, until, record=None):
    """`gain` takes the time, and whether the servers run at full speed."""
    record, held = record or Lateness(objective(), 60, 0), []
    for now in range(1, until):
        flat_out = record.holds_full_speed
        record.advance(gain(now, flat_out), now, at_full_speed=flat_out)
        held += [now] * record.holds_full_speed
    return held


@pytest.mark.parametrize("queue", [Queue(30, 0.75, 2, 0.01), Queue(30, 0.9, 4, 0.05)], ids=str)
def test_bursts_are_not_taken_for_a_miss_and_a_real_one_is_found(queue):
    assert queue.seconds_to_alarms(times_the_limit=1, seconds=10_000) == []
    assert queue.seconds_to_alarms(times_the_limit=5, seconds=5000)


@pytest.mark.parametrize("violation", [1e-4, 0.01, 0.1])
@pytest.mark.parametrize("requests", [1, 1000])
def test_when_all_are_late_it_takes_eight_seconds_however_long_the_calm_before(violation, requests):
    record = Lateness(objective(violation), 60, 0)
    held = seconds_held(lambda now, _: Tally(requests, requests * (now > 3000)), 3020, record)
    assert held[0] == 3008 and record.verdict == "missed"


def test_what_a_traces_plan_foresees_is_no_miss():
    record = Lateness(objective(0.01, tolerated=0.06), 60, 0)
    assert seconds_held(lambda *_: Tally(100, 5), 600, record) == []
    assert record.verdict == "unclear"
    assert seconds_held(lambda *_: Tally(100, 5), 600)


def test_a_plan_that_is_too_slow_is_tried_ever_more_rarely():
    held = seconds_held(lambda _, flat_out: GOOD if flat_out else BAD, 20_000)
    starts = [now for before, now in pairwise([0, *held]) if now > before + 1]
    assert [later - earlier for earlier, later in pairwise(starts)] == [
        8 + 60 + probation for probation in (30, 120, 480, 1920, 7200, 7200)
    ]
    assert 1 - len(held) / 20_000 < 0.01  # of the time, and so of the requests, late


def test_only_a_miss_at_full_speed_clears_the_cpu():
    cured, uncured = (Lateness(objective(), 60, 0) for _ in range(2))
    seconds_held(lambda _, flat_out: GOOD if flat_out else BAD, 40, cured)
    seconds_held(lambda *_: BAD, 40, uncured)
    assert (cured.missed_at_full_speed, uncured.missed_at_full_speed) == (False, True)


def test_blindness_keeps_full_speed_until_the_next_push_and_is_shown_as_unknown():
    record = Lateness(objective(), 60, 0)
    assert seconds_held(lambda now, _: BAD if now < 10 else None, 9000, record)[-1] == 8999
    assert record.verdict == "unknown"
    record.start_over()
    assert not record.holds_full_speed


def test_totals_that_are_new_or_begin_again_add_nothing():
    counts, gains = LateCounts(), []
    for requests, late in [(500, 400), (510, 401), (3, 3), (7, 4), (8, 9)]:
        counts.add([LateCount(application="web", requests=requests, late=late)])
        gains.append(counts.take()[Timed("web", "", 0)])
    assert gains == [(0, 0), (10, 1), (0, 0), (4, 1), (0, 0)]


def test_a_miss_is_not_hidden_by_the_calm_before_it_though_clients_slow_down():
    record, verdicts = Lateness(objective(0.1), 3600, 0), []
    for now in range(1, 1000):
        record.advance(GOOD if now <= 600 else Tally(8, 8), now, at_full_speed=now > 603)
        verdicts.append(record.verdict)
    assert set(verdicts[607:]) == {"missed"} and record.recent.late_share == 1
