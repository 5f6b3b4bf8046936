"""The judge of timelines, against exact results and the reference simulator."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.support import reference, reference_hosts, reference_servers, reference_timeline
from benchmarks.support.reference_lines import IllegalTimeline, spells
from benchmarks.support.reference_timeline import DAY, follow
from lowgear.fleet.model import Application, Balancer, Objective, PowerTable, Sleep, Trace
from tests.builders import application, even_policy, exponential, fixed, fleet_of, lognormal, server

POWER = PowerTable(10.0, ((1.0, 30.0), (2.0, 50.0)), active=20.0)
SLEEP = Sleep(power=1.0, wake_time=100.0, wake_power=40.0)
POISSON = application(exponential(1), exponential(1))
STEADY = application(fixed(1), fixed(1))


def host(name, **changes):
    return server(name, 1.0, 2.0, (1.0, 2.0), power=POWER, **changes)


def pair(traffic=STEADY, threshold=5.0):
    return fleet_of([traffic], [host("a"), host("b", sleep=SLEEP)], threshold)


def line(time, to="a", asleep="", speed=1.0, **changes):
    weights, speeds = {"web": dict.fromkeys(to, 1)}, {"a": speed, "b": speed}
    whole = {"time": time, "weights": weights, "speeds": speeds, "asleep": [*asleep]} | changes
    return json.dumps({key: value for key, value in whole.items() if value is not None})


@pytest.mark.parametrize(("workers", "late"), [(None, 0.0941669), (1, math.exp(-2.5))])
def test_one_queue_has_the_exact_tail_and_power(workers, late):
    fleet = fleet_of([POISSON], [host("a", workers=workers), host("b", sleep=SLEEP)])
    judged = follow(fleet, [0, 10 * DAY], {"web": [0.5]}, [line(0, asleep="b")])
    assert np.mean(judged.days) == pytest.approx(late / 0.05, rel=0.03)
    assert judged.power == pytest.approx((10 + 30) / 2 + 1, rel=0.005)
    assert (len(judged.days), judged.wakes) == (10, 0)


@pytest.mark.parametrize(
    "traffic", [STEADY, Application("web", Trace(np.array([0.0, 7.0]), np.array([0.5, 1.5]), 12.0))]
)
def test_power_follows_the_rates_and_the_speeds(traffic):
    edges, rates = [0, 10_000, 20_000, 40_000], {"web": [0.5, 0, 0.25]}
    judged = follow(pair(traffic), edges, rates, [line(0), line(30_000, speed=2.0)])
    above_idle = (5000 + 2500) * 20 + 2500 / 2 * 40
    assert judged.power == pytest.approx(20 + above_idle / 40_000, rel=2e-4)


def test_waking_costs_its_power_for_its_time():
    lines = [
        line(0, asleep="b"),
        line(1000),
        line(1050, speed=2.0),
        line(1100, "ab"),
        line(2000, asleep="b"),
        line(3000),
        line(3030, asleep="b"),  # before it was ready
        line(4000),
        line(DAY),  # after the end
    ]
    judged = follow(pair(), [0, 5000], {"web": [0]}, lines)
    asleep, waking, idle = 1000 + 1000 + 970, 100 + 30 + 100, 900 + 900
    assert judged.power == pytest.approx(10 + (asleep + waking * 40 + idle * 10) / 5000)
    assert judged.wakes == pytest.approx(3 / 2 / (5000 / DAY))


@pytest.mark.parametrize(("workers", "late"), [(None, 1.0), (1, 0.25)])
def test_a_host_that_is_put_to_sleep_finishes_a_surge_at_its_awake_power(workers, late):
    """40,000 requests come at once, and take 20,000 s. The run ends before they do."""
    fleet = fleet_of([STEADY], [host("a"), host("b", sleep=SLEEP, workers=workers)], 15_000.0)
    lines = [line(0, "b", speed=2.0), line(1, asleep="b", speed=2.0)]
    for end, busy in [(10_000, 1.0), (50_000, 0.4)]:
        judged = follow(fleet, [0, 1, end], {"web": [40_000.5, 0]}, lines)
        assert judged.power == pytest.approx(10 + busy * 50 + (1 - busy) * 1)
        assert judged.worst_day == pytest.approx(late / 0.05, rel=1e-3)


def test_a_last_part_of_a_day_is_judged_as_the_final_24_hours():
    """Requests are late exactly while the speed is low."""
    hours = [(0, 2.0), (6, 1.0), (9, 2.0), (42, 1.0), (51, 2.0)]
    lines = [line(hour * 3600, speed=speed) for hour, speed in hours]
    judged = follow(pair(threshold=0.75), [0, 2.5 * DAY], {"web": [0.1]}, lines)
    assert np.multiply(judged.days, 0.05) == pytest.approx([3 / 24, 6 / 24, 9 / 24], abs=1e-3)
    assert judged.worst_day == judged.days[2]


def mixed_fleet():
    applications = [
        application(lognormal(0.3, 2), lognormal(0.7, 1), slo=Objective(2.0, 0.05)),
        application(exponential(2), lognormal(2, 1), "batch"),
    ]
    both = {"applications": ("web", "batch")}
    servers = [
        host("a", cores=2, workers=3, **both),
        host("b", cores=3, workers=2, **both),
        host("c", switch_delay=0.3, **both),
        host("d", sleep=SLEEP, **both),
    ]
    balancers = (Balancer("x", ("web", "batch")), Balancer("y", ("web",)), Balancer("z", ("web",)))
    return fleet_of(applications, servers, threshold=3.0, balancers=balancers)


WEIGHTS = {"web": {"a": 3, "b": 2, "c": 1, "d": 0}, "batch": {"a": 1, "b": 4, "c": 1}}
SPEEDS = dict.fromkeys("abcd", 2.0)


@pytest.mark.parametrize("weights", [WEIGHTS, {}], ids=["least requests", "random shares"])
def test_a_constant_timeline_agrees_with_the_reference(weights):
    fleet = mixed_fleet()
    shares = {"web": {"a": 0.5, "b": 0.3, "c": 0.2}, "batch": {"a": 0.2, "b": 0.7, "c": 0.1}}
    policy = replace(even_policy(fleet, 2.0), routing=shares, weights=weights, asleep=("d",))
    only = {"time": 0, "routing": shares, "speeds": SPEEDS, "asleep": ["d"]}
    only |= {"weights": weights} if weights else {}
    judged = follow(fleet, [0, DAY], {a.name: [a.rate] for a in fleet.applications}, [only])
    expected = reference.judge(fleet, policy, 3e5)
    share, error, allowed = max(expected.late.values())
    assert judged.worst_day * allowed == pytest.approx(share, abs=5 * error)
    assert judged.power == pytest.approx(expected.power, rel=0.005)


@pytest.mark.parametrize("gap", [0.4, 0.15], ids=["busy", "overloaded"])
def test_hosts_that_stop_and_go_on_agree_exactly_with_the_reference(gap):
    fleet, rng = mixed_fleet(), np.random.default_rng(1)
    times, works = np.cumsum(rng.exponential(gap, 3000)), rng.lognormal(0, 1, 3000)
    desks = rng.integers(4, size=3000)
    [(_, _, setting, _)] = spells(fleet, [{"time": 0, "weights": WEIGHTS, "speeds": SPEEDS}])
    hosts, end = reference_hosts.empty_hosts(4, 4, rng), 1e4
    picks, responses, energy = reference_servers.serve(
        setting.hardware, times, works, desks, setting.weights, hosts.last_pick, (0.0, end)
    )
    threshold = np.median(responses)
    objectives = [Objective(threshold, 0.05)] * 5
    tally = reference_timeline._empty_tally([(0.0, end)], np.full(4, 4), objectives)
    for rows in np.array_split(np.arange(3000), 7):
        until = times[rows[-1]] if rows[-1] < 2999 else end
        requests = times[rows], works[rows], desks[rows], np.zeros(len(rows))
        hosts = reference_hosts.serve_until(hosts, tally, setting, requests, until)
    assert tally.came[0].tolist() == [*np.bincount(picks, minlength=4), 3000]
    assert tally.late[0].tolist() == [*np.bincount(picks, responses >= threshold, 4), 1500]
    assert hosts.states["energy"] == pytest.approx(energy + 10 * end, rel=1e-9)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([], "no lines"),
        (["{"], "Line 1 "),
        ([line(5)], "must have time 0, not 5"),
        ([line(0), line(20), line(10)], "Line 3 .* out of order"),
        ([line(0, "ab", asleep="b")], "b gets traffic of web, but is asleep"),
        ([line(0, asleep="b", weights=None, routing={"web": {"b": 1}})], "but is asleep"),
        ([line(0, asleep="b"), line(10), line(20), line(109, "b")], "waking for 1 s more"),
        ([line(0, "b", asleep="a")], "a is asleep, but may not sleep"),
        ([line(0, speed=1.5)], "a does not have the speed 1.5"),
        ([line(0, speeds={"a": 1.0})], "b has no speed"),
        ([line(0), line(DAY, to="")], "Line 2 .* web has no host"),
        ([line(0, "z")], "no host z"),
        ([line(0, weights={"web": {"a": 0.5}})], "a cannot have 0.5"),
        ([line(0, weights=None, routing={"web": {"a": 0.5}})], "add up to 0.5"),
        ([line(0, ladders={"a": [1.0, 2.0]})], "`ladders`"),
    ],
)
def test_an_illegal_timeline_is_refused(lines, message):
    with pytest.raises(IllegalTimeline, match=message):
        follow(pair(), [0, 200], {"web": [0.1]}, lines)
