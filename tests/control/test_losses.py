from lowgear.control.losses import Losses, Trouble, dead_servers, dispensable
from lowgear_proto.v1.agent_pb2 import BackendReport, BalancerReport

AWAY = Trouble("away", patience=30)


def lost_seconds(troubled, until=400):
    losses, seconds = Losses((), 0), []
    for now in range(until):
        losses.update([("s1", AWAY)] if troubled(now) else [], {"s1"}, now)
        seconds += [now] * len(losses.lost)
    return seconds


def test_short_absences_never_add_up_to_a_loss():
    assert lost_seconds(lambda now: now % 30) == []


def test_a_server_is_lost_after_the_patience_and_back_after_its_probation():
    assert lost_seconds(lambda now: now <= 40) == list(range(30, 45))


def test_a_flapping_server_stays_out_for_longer_each_time():
    seconds = lost_seconds(lambda now: now % 100 <= 30)
    assert [sum(s // 100 == n for s in seconds) for n in range(4)] == [5, 10, 20, 40]


def test_a_server_that_leaves_the_fleet_is_no_longer_lost():
    losses = Losses(["s1"], 0)
    losses.update([], {"s2"}, 1)
    assert not losses.lost


def report(**healthy):
    return BalancerReport(backends=[BackendReport(server=s, healthy=h) for s, h in healthy.items()])


def test_half_of_the_balancers_decide_and_silence_changes_nothing():
    reports = [report(a=False, b=False, c=False), report(a=True, b=True, c=False), report(a=True)]
    assert dead_servers(reports, frozenset({"a", "unchecked"})) == {"b", "c", "unchecked"}


def test_an_application_is_never_left_without_servers():
    hosts = {"web": frozenset({"s1", "s2"}), "api": frozenset({"s2", "s3", "s4"})}
    assert dispensable({"s1", "s3"}, hosts) == {"s1", "s3"}
    assert dispensable({"s1", "s2", "s3"}, hosts) == {"s3"}
