"""What a gear claims to hold is checked by formula, and by the reference simulator."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from benchmarks.support.reference_timeline import follow
from lowgear import InputError
from lowgear.fleet.model import Options
from lowgear.gears.planning.candidates import waking_order
from lowgear.gears.planning.planner import plan_gears
from lowgear.gears.table import GearTable
from lowgear.planning.groups import like_servers
from tests.gears.geared import FLEETS, SLO, fleet_with, hosts, planned, traffic


def judged(fleet, gear_set, gear, rates, lost=None):
    """The gear's late share over its limit, and its power, with one host's traffic moved."""
    names = list(zip(gear_set.kinds, gear.serving, strict=True))
    serving = {name: k for k, (own, n) in enumerate(names) for name in own[:n] if name != lost}
    parts = {app: {name: row[k] for name, k in serving.items()} for app, row in gear.parts.items()}
    if fleet.balancing == "random":
        shares = {a: {n: p / sum(row.values()) for n, p in row.items()} for a, row in parts.items()}
        routes = {"routing": shares}
    else:
        routes = {"weights": {a: {n: int(p) for n, p in row.items()} for a, row in parts.items()}}
    line = routes | {
        "time": 0,
        "speeds": {name: gear.speeds[k] for k, own in enumerate(gear_set.kinds) for name in own},
        "asleep": [s.name for s in fleet.servers if s.sleep and s.name not in serving],
    }
    by_name = {name: [rate] for name, rate in zip(gear_set.applications, rates, strict=True)}
    return follow(fleet, [0, min(300_000 / sum(rates), 86_400)], by_name, [line], seed=5)


def test_one_worker_holds_a_little_less_than_the_formula_for_its_queue_allows():
    fleet = fleet_with([traffic(10)], hosts(1, cores=1, workers=1))
    gears = plan_gears(fleet).sets[0].gears
    assert [gear.speeds for gear in gears] == [(1.0,), (1.5,), (2.0,)]
    for gear in gears:
        exact = gear.speeds[0] / 0.1 + math.log(SLO.violation) / SLO.threshold
        assert 0.9 * exact < 10 * gear.holds[0] < exact


@pytest.mark.parametrize("name", ["pool", "shares", "unlike", "active"])
def test_a_gear_holds_what_it_says_at_the_power_that_it_says_and_not_much_more(name):
    fleet, gears = planned(name)
    table = GearTable(fleet, gears.sets[0])
    for number in (0, len(table.hosts) // 2, table.top):
        gear = table.set.gears[number]
        rates = np.array(table.set.mixes[0]) * gear.holds[0]
        found = judged(fleet, table.set, gear, rates)
        assert found.worst_day < 1 < judged(fleet, table.set, gear, 1.25 * rates).worst_day
        power = table.resting_power[number] + table.working_power(rates)[number]
        assert found.power == pytest.approx(power, rel=0.01)


def test_with_a_spare_it_holds_whichever_host_is_lost():
    fleet, gears = planned("spare")
    (gear_set,) = gears.sets
    assert gear_set.gears[0].hosts == 2
    top = gear_set.gears[-1]
    for host in fleet.servers:
        assert judged(fleet, gear_set, top, [80 * top.holds[0]], lost=host.name).worst_day < 1
    assert judged(fleet, gear_set, top, [100 * top.holds[0]], lost="big0").worst_day > 1
    assert "too small to spare 1 host at the peak of web" in gears.warnings[0]


def test_applications_whose_peaks_do_not_meet_share_their_hosts():
    fleet, gears = planned("mixed")
    table = GearTable(fleet, gears.sets[0])
    assert table.load([80, 80]) > 1 > table.load([80, 10])
    for mix in ([80, 10], [0, 50], [60, 30]):
        rates = np.array(mix) / table.load(mix)
        assert judged(fleet, table.set, table.set.gears[table.top], rates).worst_day < 1


def test_each_gear_adds_at_most_one_host_and_the_wasteful_one_comes_last():
    _, gears = planned("unlike")
    (gear_set,) = gears.sets
    steps = [np.subtract(b.serving, a.serving) for a, b in pairwise(gear_set.gears)]
    assert all(step.min() >= 0 and step.sum() <= 1 for step in steps)
    old = gear_set.kinds.index(("old0",))
    assert {gear.hosts for gear in gear_set.gears if gear.serving[old]} == {3}


def test_hosts_that_share_no_application_get_gears_of_their_own():
    servers = hosts(1, "a", applications=("a",)) + hosts(1, "b", applications=("b",))
    gears = plan_gears(
        fleet_with([traffic(20, "a"), traffic(90, "b")], servers, spare=1), effort=0.1
    )
    assert [(each.kinds, each.spare) for each in gears.sets] == [((("a0",),), 0), ((("b0",),), 0)]
    assert sum("too few to spare 1" in warning for warning in gears.warnings) == 2
    assert sum("holds only" in warning and "of b." in warning for warning in gears.warnings) == 1


def test_the_floor_and_the_headroom_are_kept():
    fleet = fleet_with([traffic(50)], hosts(3), min_awake=3)
    plain, roomy = (
        plan_gears(replace(fleet, planning=Options(headroom=headroom)), effort=0.1).sets[0].gears
        for headroom in (0, 0.25)
    )
    assert {gear.hosts for gear in plain} == {3}
    assert [g.holds[0] for g in plain] == pytest.approx([1.25 * g.holds[0] for g in roomy])
    assert [g.holds_whole for g in plain] == [g.holds_whole for g in roomy]


def test_a_floor_above_the_fleet_is_refused():
    fleet = FLEETS["pool"]
    with pytest.raises(InputError, match=r"At least 5 hosts .* only 4"):
        plan_gears(replace(fleet, gearing=replace(fleet.gearing, min_awake=5)))


def test_a_host_far_too_large_for_the_traffic_wakes_last_though_it_is_efficient():
    fleet = fleet_with([traffic(40)], hosts(1, "huge", idle=300.0, cores=64) + hosts(2))
    assert waking_order(fleet, like_servers(fleet), spare=0).tolist() == [1, 1, 0]
