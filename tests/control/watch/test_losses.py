import tracemalloc

from lowgear.control.health import Checks, judge_health
from lowgear.control.watch.losses import UNCHECKED, Losses, Trouble, dispensable

AWAY = Trouble("away", patience=30)


def lost_seconds(troubled, until=400):
    losses, seconds = Losses((), 0), []
    for now in range(until):
        losses.update({"s1": AWAY} if troubled(now) else {}, {"s1"}, now)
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
    losses.update({}, {"s2"}, 1)
    assert not losses.lost


def test_servers_that_have_come_and_gone_take_no_memory():
    losses = Losses((), 0)
    tracemalloc.start()
    for now in range(5000):
        losses.update({f"s{now}": Trouble("gone", 0)}, {f"s{now}"}, now)
    used, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert used < 20_000


def test_what_no_balancer_reports_on_is_neither_lost_nor_back():
    losses = Losses([("web", "s1")], 0)
    for now in range(1000):
        fleet = {("web", "s1"), ("web", "s2")}
        losses.update(dict.fromkeys(fleet, UNCHECKED), fleet, now)
    assert losses.lost.keys() == {("web", "s1")}


def checks(passing, failing):
    return Checks(*(frozenset(("web", name) for name in names) for names in (passing, failing)))


def test_half_of_the_balancers_decide():
    health = judge_health((checks("d", "abc"), checks("abd", "c"), checks("a", "")))
    assert health.down == {("web", "b"), ("web", "c")} and health.dead == {("web", "c")}


def test_a_balancer_that_reaches_nothing_counts_only_if_no_other_does_better():
    assert judge_health((checks("", "ab"), checks("ab", ""))).down == set()
    assert judge_health((checks("", "ab"), checks("", "ab"))).unreached == {"web"}


def test_an_application_is_never_left_without_servers():
    hosts = {"web": frozenset({"s1", "s2"}), "api": frozenset({"s2", "s3"})}
    assert dispensable({"s1", "s3"}, hosts) == {("web", "s1"), ("api", "s3")}
    assert dispensable({"s1", "s2"}, hosts) == {("api", "s2")}
    assert dispensable({"s1", ("web", "s2")}, hosts) == {("web", "s2")}
    assert dispensable({("web", "s1"), ("web", "s2")}, hosts) == set()
