"""Which misses a watched push is blamed for."""

import pytest

from lowgear.cli.operating.push_watch import broken, doubts
from lowgear_proto.v1.operator_pb2 import AgentStatus, ApplicationStatus, Latency, Status


def status(verdict, late_share=0.0, threshold=0.1, **more):
    latency = Latency(
        verdict=verdict, late_share=late_share, threshold=threshold, violation=0.1, **more
    )
    return Status(applications=[ApplicationStatus(name="web", latency=latency)])


MET, MISSED = status("met"), status("missed", 1)


@pytest.mark.parametrize(
    ("before", "stored", "is_blamed"),
    [
        (MET, MET, True),
        (status("unclear", 0.12), MET, True),
        (status("unclear", 0.9), MET, False),
        (status("unknown"), MET, False),
        (status("met", holds_full_speed=True), MET, False),
        (status("met", threshold=0.2), MET, False),
        (MISSED, MISSED, False),
        (MET, MISSED, False),
    ],
)
def test_only_an_objective_that_held_until_the_push_counts(before, stored, is_blamed):
    assert broken(before, stored, MISSED) == ["application web"] * is_blamed


def test_a_watch_that_could_not_have_seen_a_miss_says_so():
    paused = status("met")
    paused.agents.append(AgentStatus(name="s1", planned_speed=1, busy_speed=3))
    assert not list(doubts(MET, MET, 300))
    assert "not tried on s1" in next(doubts(MET, paused, 300))
    assert "may yet be chance" in next(doubts(MET, status("unclear", 0.2), 300))
