"""A large fleet that loses a server."""

import json
from dataclasses import replace

import pytest

from benchmarks.support import reference
from benchmarks.support.make_fleet import make_fleet
from lowgear import load_fleet, plan
from lowgear.files.policy_file import check_fits
from lowgear.fleet.model import Objective
from lowgear.planning.certificate import is_certified
from lowgear.planning.power import modelled_power

pytestmark = pytest.mark.slow

QUICK = 0.02


@pytest.fixture(scope="module")
def before(tmp_path_factory):
    path = tmp_path_factory.mktemp("fleet") / "fleet.json"
    path.write_text(json.dumps(make_fleet(56, 5, 1) | {"slo": {"threshold": 5, "violation": 0.2}}))
    fleet = load_fleet(path)
    return fleet, plan(fleet, effort=QUICK)


def test_only_neighbours_change_and_the_whole_plan_still_holds(before):
    fleet = before[0].without({"s1"})
    policy = plan(fleet, previous=before, effort=QUICK)
    check_fits(fleet, policy)
    assert is_certified(fleet, policy)
    changed = [name for name, speed in policy.speeds.items() if speed != before[1].speeds[name]]
    assert 0 < len(changed) <= 30
    used = [name for name, load in policy.loads(fleet).items() if load]
    assert sorted(name for check in policy.certificate.checks for name in check.names) == sorted(
        used
    )
    judged = reference.judge(fleet, policy, 4e6)
    assert not judged.misses()
    assert judged.power == pytest.approx(policy.power, rel=0.005)


def test_no_check_is_carried_over_when_anything_else_changed(before):
    fleet = replace(before[0].without({"s1"}), slo=Objective(4.5, 0.2))
    policy = plan(fleet, previous=before, effort=QUICK)
    assert {check.threshold for check in policy.certificate.checks} == {4.5}


def test_a_repair_takes_no_power_from_before_an_edit(before):
    old_fleet, old = before
    hungrier = [
        replace(s, power=replace(s.power, base=s.power.base + 500)) for s in old_fleet.servers
    ]
    edited = replace(old_fleet, servers=tuple(hungrier))
    fleet = edited.without({"s1"})
    for previous in (old_fleet, edited):
        policy = plan(fleet, previous=(previous, old), effort=QUICK)
        assert policy.power == pytest.approx(modelled_power(fleet, policy), rel=0.005)
