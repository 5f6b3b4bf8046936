"""A push takes its options from the fleet file, and says when it promises less than before."""

import json
from dataclasses import replace

import pytest

from lowgear.control.changes.preview import compare
from lowgear.control.revisions.addresses import RealAddresses
from lowgear.control.revisions.records import Proposal, Summary
from lowgear.control.revisions.revision import Revision, unpack
from lowgear.files.policy_file import policy_to_json
from lowgear.files.snapshot import dump_fleet
from lowgear.fleet.model import Objective
from lowgear.fleet.policy import Certificate, Options
from tests.builders import application, even_policy, exponential, fleet_of, server
from tests.control.harness import Controller, fleet_file, policy_file

USUAL, STRICT, LAX = Objective(5, 0.05), Objective(2, 0.01), Objective(9, 0.05)


def revision(slo=USUAL, web=None, servers=None, **policy):
    """As the first release stored it: the summary has neither options nor an objective."""
    hosts = [server(name, slo=own) for name, own in (servers or {"a": None, "b": None}).items()]
    fleet = replace(
        fleet_of([application(exponential(1), exponential(1), slo=web)], hosts), slo=slo
    )
    document = json.dumps(policy_to_json(even_policy(fleet, 4.0, **policy))).encode()
    proposal = Proposal(dump_fleet(fleet), document, Summary("manual", "unchecked", 1.0))
    return unpack(proposal, RealAddresses(), 60.0)


def headroom(share, certified=True):
    certificate = Certificate("", 0.95, (), share) if certified else None
    return {"options": Options(headroom=share), "certificate": certificate}


LOOSENINGS = [
    (headroom(0.6), headroom(0.2), ["headroom from 60% to 20%", "--headroom 60%"]),
    (headroom(0.6), headroom(0.6, certified=False), ["certified headroom of 60%"]),
    ({}, {"slo": LAX}, ["loosens the fleet's objective", "--threshold 5s --violation 5%"]),
    ({}, {"slo": Objective(5, 0.1)}, ["to (threshold 5s, violation 10%)"]),
    ({}, {"slo": None}, ["drops the fleet's objective"]),
    ({"web": STRICT}, {"web": USUAL}, ["application web", "slo: {threshold: 2s, violation: 1%}"]),
    ({"web": STRICT}, {}, ["drops the objective of application web"]),
    ({"servers": {"a": STRICT, "b": STRICT}}, {}, ["loosens the objective of servers a, b"]),
    ({}, {"servers": {"a": None, "b": LAX}}, ["server b from (threshold 5s, violation 5%)"]),
    ({"servers": {"a": STRICT}}, {"servers": {"renamed": LAX}}, ["server renamed"]),
    ({"ladders": {"a": (2.0, 4.0)}}, {}, ["speed ladders", "--ladder"]),
    ({"sequences": {"web": ("a", "b")}}, {}, ["smooth routing", "--smooth"]),
]


@pytest.mark.parametrize(("before", "after", "words"), LOOSENINGS)
def test_each_loosening_gets_one_warning_and_its_reverse_none(before, after, words):
    old, new = revision(**before), revision(**after)
    (warning,) = compare(old, new).warnings
    assert all(each in warning for each in words), warning
    for unloosened in ((new, old), (old, old), (Revision(), new)):
        assert not compare(*unloosened).warnings


def test_a_tighter_threshold_does_not_excuse_more_late_requests():
    assert compare(revision(), revision(Objective(1, 0.2))).warnings


def test_an_objective_that_only_moves_in_the_file_is_no_loosening():
    assert not compare(revision(), revision(None, servers={"a": USUAL, "b": USUAL})).warnings


def test_very_many_warnings_are_cut_short():
    own = {f"s{n}": Objective(1 + n / 100, 0.05) for n in range(50)}
    warnings = compare(revision(servers=own), revision(servers=dict.fromkeys(own))).warnings
    assert len(warnings) == 11 and "40 more objectives" in warnings[-1]


@pytest.mark.slow
def test_pushes_and_rollbacks_of_a_real_controller(tmp_path):
    path = fleet_file(tmp_path)
    with Controller(tmp_path) as controller:
        s1, _, _ = controller.attach("s1", "s2", "lb")
        controller.json("push", path, policy_file(tmp_path, 2, 2), "--force")
        path.write_text(json.dumps(json.loads(path.read_text()) | {"planning": {"headroom": 0.6}}))
        assert controller.json("push", path, "--violation", "8%")["warnings"] == []
        speed = s1.speed.busy_speed
        for command in ("status", "history"):
            assert "headroom 60%, threshold 0.05, violation 8%" in controller.run(command).stdout

        tried = controller.run("push", path, "--headroom", 0, "--dry-run", "--json")
        change = json.loads(tried.stdout)
        less_room, laxer = change["warnings"]
        assert "from 60% to 0%" in less_room and "--violation 8%" in laxer
        assert f"Warning: {less_room}\nWarning: {laxer}\n" in tried.stderr
        assert change["servers"][0]["speeds_after"][0] < speed == s1.speed.busy_speed

        said = controller.run("rollback").stderr
        assert said.index("60% to 0%") < said.index("(threshold 50ms") < said.index("Stored as")
        assert "To keep" not in said
        assert "no headroom, threshold 0.05, violation 10%" in controller.run("status").stdout
