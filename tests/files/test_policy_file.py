import json
import math
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowgear.files.fleet_file import load_fleet
from lowgear.files.policy_file import (
    check_fits,
    load_policy,
    policy_from_json,
    policy_to_json,
    save_policy,
)
from lowgear.fleet.policy import Policy
from tests.files.samples import FLEET, each_saving, refusal, written

POLICY = """\
{"format": 1, "method": "m2", "power": 150.5,
 "routing": {"café": {"web-1": 0.25, "web-2": 0.75}},
 "speeds": {"web-1": 1.8, "web-2": 2.4}}
"""


@pytest.fixture
def fleet(tmp_path):
    return load_fleet(written(tmp_path / "fleet.yaml", FLEET))


@pytest.fixture
def load(tmp_path, fleet):
    return lambda content: load_policy(written(tmp_path / "policy.json", content), fleet)


@each_saving
def test_any_saving_gives_the_same_policy(load, save):
    routing, speeds = {"café": {"web-1": 0.25, "web-2": 0.75}}, {"web-1": 1.8, "web-2": 2.4}
    assert load(save(POLICY)) == Policy("m2", 150.5, routing, speeds)


def test_a_ladder_and_a_sequence_overrule_rounded_figures():
    policy = policy_from_json(
        {
            "routing": {"app1": {"s1": 0.4216, "s2": 0.5784}},
            "speeds": {"s1": 13.835},
            "ladders": {"s1": [7.0, 9.8, 11.0]},
            "sequences": {"app1": ["s2", "s1", "s2", "s1", "s2"]},
        }
    )
    assert (policy.routing, policy.speeds) == ({"app1": {"s1": 0.4, "s2": 0.6}}, {"s1": 11.0})


def test_rounded_shares_are_made_whole():
    policy = policy_from_json({"routing": {"a": dict.fromkeys("xyz", 0.333)}, "speeds": {}})
    assert list(policy.routing["a"].values()) == pytest.approx([1 / 3] * 3)


@given(st.lists(st.floats(1e-300, 1), min_size=1, max_size=8))
def test_a_saved_policy_comes_back_bit_for_bit(tmp_path_factory, weights):
    shares = {f"s{n}": weight / math.fsum(weights) for n, weight in enumerate(weights)}
    policy = Policy("certified", 1 / 3, {"a": shares}, dict.fromkeys(shares, math.pi))
    save_policy(policy, path := tmp_path_factory.getbasetemp() / "saved.json")
    assert load_policy(path) == policy
    assert json.loads(path.read_text()) == policy_to_json(policy)


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("0.75", "0.5", 2, "add up to 0.75"),
        ('0.25, "web-2": 0.75', '-1, "web-2": 2', 2, "0 or more"),
        ("0.25", "NaN", 2, "NaN"),
        ("0.25", "0,25", 2, "an empty value"),
        ('"web-2": 0.75', '"web-1": 0.75', 2, "repeated"),
        ('"web-2": 0.75', '"web2": 0.75', 2, "no server 'web2'. Did you mean 'web-2'?"),
        ("café", "tea", 2, "no application 'tea'"),
        (', "web-2": 2.4', "", 3, "server 'web-2' is missing"),
        ("2.4", "2.5", 3, "outside the server's range"),
        ("1.8", "1.5", 3, "The next is 1.8"),
        ("2.4}", '2.4}, "ladders": {"web-1": [1, 1.8]}', 3, "ladders.web-1[0]"),
        ("2.4}", '2.4}, "ladders": {"web-3": [1.8]}', 3, "no server 'web-3'"),
        ("2.4}", '2.4}, "sequences": {"café": ["web-1", "web-1", "web-2"]}', 3, "Make them agree"),
        ('"speeds"', '"speed"', 3, "Did you mean 'speeds'?"),
        ('"format": 1', '"format": 2, "novelty": 1', 1, "Upgrade Lowgear"),
        ("2.4}}", "2.4", 3, "brackets"),
    ],
)
def test_a_mistake_is_named_with_its_line(load, old, new, line, words):
    message = refusal(load, POLICY.replace(old, new))
    assert f"policy.json, line {line}: " in message
    assert words in message


def test_a_fleet_is_not_taken_for_a_policy(load):
    assert "this is a fleet" in refusal(load, FLEET)


def test_traffic_may_go_only_where_it_is_allowed(load, fleet):
    policy, (first, second) = load(POLICY), fleet.servers
    check_fits(fleet, policy)
    narrower = replace(fleet, servers=(first, replace(second, applications=("other",))))
    assert "routing.café.web-2: the fleet does not let" in refusal(check_fits, narrower, policy)
