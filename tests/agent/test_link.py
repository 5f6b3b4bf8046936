import math
import random
from itertools import islice

import pytest

from lowgear_agent.link import back_off
from lowgear_agent.pacing import ReportPace
from lowgear_proto.v1 import agent_pb2 as pb


def test_back_off_grows_to_a_cap_with_jitter():
    pauses = list(islice(back_off(random.Random(1)), 2000))
    assert pauses[0] <= 0.2
    assert 1.5 <= min(pauses[4:]) < 1.6 and 2.9 < max(pauses) <= 3


def sent(asked, host_at, seed=0):
    """The seconds, out of 200, whose report goes out."""
    pace = ReportPace(random.Random(seed))
    pace.ask(asked)
    return [t for t in range(200) if pace.admits(pb.Report(uptime_seconds=t, host=host_at(t)))]


def working(second):
    return pb.HostReport(work=second)


@pytest.mark.parametrize(("asked", "gap"), [(0, 1), (math.nan, 1), (-1, 1), (10, 10), (1e9, 60)])
def test_reports_keep_the_pace_that_the_controller_asks_for(asked, gap):
    times = sent(asked, working)
    assert times[0] == 0 and times[3] - times[2] == gap


def test_a_fleet_does_not_report_in_step():
    assert {sent(10, working, seed)[1] for seed in range(100)} == set(range(1, 11))


def test_news_does_not_wait():
    assert {33, 35} <= set(sent(60, lambda t: pb.HostReport(work=t, guarding=33 <= t < 35)))


def test_a_server_at_rest_sends_one_report_in_four():
    assert sent(0, lambda t: pb.HostReport(work=7, energy_joules=t)) == list(range(0, 200, 4))
