"""`balancing`, `workers`, `power.active` and `sleep`; and a policy's `weights` and `asleep`."""

import json
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowgear import load_fleet, load_policy, save_policy
from lowgear.files.policy_file import policy_from_json, policy_to_json
from lowgear.files.snapshot import dump_fleet, restore_fleet
from lowgear.fleet.model import Sleep
from lowgear.fleet.policy import Policy
from lowgear.planning.certificate import is_certified
from lowgear.planning.power import modelled_power
from tests.builders import FIXTURES
from tests.files.samples import FLEET as PLAIN_FLEET
from tests.files.samples import refusal, written

FORMATS = FIXTURES / "formats"
FLEET_FILE = FORMATS / "fleet-1-least-requests.yaml"
POLICY_FILE = FORMATS / "policy-1-least-requests.json"
FLEET = load_fleet(FLEET_FILE)
POLICY = load_policy(POLICY_FILE, FLEET)
WEIGHTS = '{"api": {"web-1": 3, "web-2": 2, "web-3": 0}}'
BY_HAND = f"""\
{{"routing": {{"api": {{"web-1": 0.6, "web-2": 0.4}}}},
 "weights": {WEIGHTS},
 "speeds": {{"web-1": 1.8, "web-2": 1.8, "web-3": 1.2}},
 "asleep": ["web-3"]}}
"""


def edited_fleet(folder, old, new):
    text = FLEET_FILE.read_text()
    assert old in text
    return load_fleet(written(folder / "fleet.yaml", text.replace(old, new, 1)))


def test_every_value_arrives():
    server = FLEET.servers[2]
    assert (FLEET.balancing, server.workers, server.active_power) == ("least-requests", 8, 52.5)
    assert server.sleep == Sleep(4.5, 150, 70)
    assert (POLICY.weights, POLICY.asleep) == (json.loads(WEIGHTS), ("web-3",))


def test_a_fleet_without_the_keys_means_what_it_did(tmp_path):
    fleet = load_fleet(written(tmp_path / "fleet.yaml", PLAIN_FLEET))
    server = fleet.servers[0]
    assert (fleet.balancing, server.workers, server.sleep) == ("random", None, None)
    assert server.active_power == server.unused_power == 40


def test_the_reference_fleets_load_unchanged(shared):
    taurus, epyc = (load_fleet(shared / "fleets" / f"{name}.yaml") for name in ("taurus", "epyc"))
    assert taurus.balancing == epyc.balancing == "least-requests"
    assert [server.sleep for server in taurus.servers] == [Sleep(9.75, 151.5, 125.2)] * 24
    assert [server.active_power for server in epyc.servers] == [181] * 12


def test_the_samples_survive_a_round_trip_with_their_certificate(tmp_path):
    stored = restore_fleet((FORMATS / "fleet-snapshot-1-least-requests.bin").read_bytes())
    assert stored == restore_fleet(dump_fleet(FLEET)) == FLEET
    save_policy(POLICY, tmp_path / "policy.json")
    assert json.loads((tmp_path / "policy.json").read_text()) == json.loads(POLICY_FILE.read_text())
    assert is_certified(stored, POLICY)
    assert modelled_power(stored, POLICY) == POLICY.power


@given(st.lists(st.integers(0, 256), min_size=1, max_size=8).filter(any))
def test_any_weights_come_back(weights):
    row = {f"s{n}": weight for n, weight in enumerate(weights)}
    shares = {name: weight / sum(weights) for name, weight in row.items()}
    asleep = tuple(name for name, weight in row.items() if not weight)
    policy = Policy("manual", None, {"a": shares}, dict.fromkeys(row, 1.0))
    policy = replace(policy, weights={"a": row}, asleep=asleep)
    assert policy_from_json(json.loads(json.dumps(policy_to_json(policy)))) == policy


@pytest.mark.parametrize(
    ("old", "new", "holds"),
    [
        ("workers: 8", "workers: 9", False),
        ("    workers: 8\n", "", False),
        ("least-requests", "random", False),
        ("  - name: lb-2\n", "", False),
        ("lb-2", "renamed", True),
        ("52.5", "55", True),
        ("4.5", "9", True),
    ],
)
def test_an_edit_to_the_fleet_voids_the_certificate_if_it_affects_latency(
    tmp_path, old, new, holds
):
    assert is_certified(edited_fleet(tmp_path, old, new), POLICY) == holds


@pytest.mark.parametrize("weights", [{"api": {"web-1": 3, "web-2": 3}}, {}])
def test_other_weights_void_the_certificate(weights):
    assert not is_certified(FLEET, replace(POLICY, weights=weights))


def test_waking_a_server_voids_the_stated_power_but_not_the_certificate():
    awake = replace(POLICY, asleep=())
    assert is_certified(FLEET, awake)
    assert modelled_power(FLEET, awake) == pytest.approx(POLICY.power + 40 - 4.5, rel=0.03)


@pytest.mark.parametrize(
    "name",
    [
        "leastconn",
        "least_conn",
        "LEAST_REQUEST",
        "least_outstanding_requests",
        "wlc",
        "least-requsts",
    ],
)
def test_another_name_for_least_requests_gets_ours(tmp_path, name):
    message = refusal(edited_fleet, tmp_path, "least-requests", name)
    assert f"line 2: balancing: '{name}' is not known. Did you mean 'least-requests'?" in message


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("least-requests", "roundrobin", 2, "Choose from 'random', 'least-requests'"),
        ("balancing: least-requests", "planning: {balancing: random}", 2, "belongs at the top"),
        ("workers: 8", "workers: 0", 14, "servers[web].workers: must be between 1 and"),
        ("workers: 8", "workers: 2.5", 14, "whole number"),
        ("workers: 8", "workers: auto", 14, "whole number"),
        ("workers: 8", "active: 50", 14, "belongs under 'power'"),
        ("52.5", "12.5", 16, "power.active: 12.5 is below the idle power, 40"),
        ("52.5", "70", 16, "60, is below active, 70"),
        ("4.5", "45", 17, "sleep.power: 45 is above the idle power"),
        ("4.5", "-1", 17, "0 or more"),
        ("2.5min", "2m", 17, "found the unit 'm'"),
        (", wake_power: 70 W", "", 17, "'wake_power' is missing"),
        ("wake_time", "waketime", 17, "Did you mean 'wake_time'?"),
    ],
)
def test_a_mistake_in_the_fleet_is_named_with_its_line(tmp_path, old, new, line, words):
    message = refusal(edited_fleet, tmp_path, old, new)
    assert f"fleet.yaml, line {line}: " in message
    assert words in message


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        (": 3,", ": 257,", 2, "weights.api.web-1: a weight must be from 0 to 256"),
        (": 3,", ": -1,", 2, "from 0 to 256"),
        (": 3,", ": 0.5,", 2, "whole number"),
        (": 3,", ": 0,", 2, "'web-1' has no weight for 'api'"),
        (WEIGHTS, "{}", 2, "weights: this is empty"),
        (WEIGHTS, '{"web-1": 3}', 2, "expected a mapping"),
        ('"weights": {"api"', '"weights": {"apy"', 2, "Did you mean 'api'?"),
        ('"web-3": 0', '"web3": 0', 2, "no server 'web3'"),
        ('"web-3": 0', '"web-3": 1', 4, "'web-3' gets requests, so it cannot sleep"),
        ('["web-3"]', '"web-3"', 4, "expected a list"),
        ('["web-3"]', '["web3"]', 4, "Did you mean 'web-3'?"),
        ('["web-3"]', '["web-3", "web-3"]', 4, "listed twice"),
        ('"asleep": ["web-3"]', '"sequences": {"api": ["web-1", "web-2"]}', 4, "no sequence"),
    ],
)
def test_a_mistake_in_the_policy_is_named_with_its_line(tmp_path, old, new, line, words):
    assert old in BY_HAND
    path = written(tmp_path / "policy.json", BY_HAND.replace(old, new, 1))
    message = refusal(load_policy, path, FLEET)
    assert f"policy.json, line {line}: " in message
    assert words in message


def test_only_a_server_that_may_sleep_can_be_asleep(tmp_path):
    fleet = edited_fleet(tmp_path, "    sleep:", "    # sleep:")
    assert "does not let 'web-3' sleep" in refusal(load_policy, POLICY_FILE, fleet)
