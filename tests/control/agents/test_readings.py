from lowgear.control.agents.readings import Readings
from lowgear_proto.v1.agent_pb2 import LateCount, Report


def test_a_counter_that_starts_within_the_window_has_a_rate_at_once():
    readings = Readings(window=60)
    for second in range(40):
        counts = [LateCount(application="web", requests=7 * (second - 20))] if second > 20 else []
        readings.add(Report(uptime_seconds=second, late_counts=counts))
    assert readings.request_rates() == {"web": 7}
