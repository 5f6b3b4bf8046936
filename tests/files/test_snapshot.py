import contextlib
import zlib
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowgear.errors import InputError
from lowgear.files.fleet_file import load_fleet
from lowgear.files.policy_file import load_policy, policy_to_json, save_policy
from lowgear.files.snapshot import dump_fleet, restore_fleet
from lowgear.fleet.fingerprint import fingerprint
from tests.builders import FIXTURES
from tests.files.samples import refusal

FORMATS = FIXTURES / "formats"
FLEET = load_fleet(FORMATS / "fleet-1.yaml")
POLICY = load_policy(FORMATS / "policy-1.json", FLEET)


def assert_same(one, other):
    (first, traced), (second, copy) = one.applications, other.applications
    assert replace(one, applications=(first,)) == replace(other, applications=(second,))
    assert replace(traced, traffic=None) == replace(copy, traffic=None)
    np.testing.assert_equal(vars(traced.traffic), vars(copy.traffic))


def test_a_snapshot_is_exact_and_needs_no_file():
    assert_same(restore_fleet(dump_fleet(FLEET)), FLEET)
    assert_same(restore_fleet(dump_fleet(FLEET.with_traffic(1.1))), FLEET.with_traffic(1.1))


def test_files_of_format_1_still_open_and_keep_their_certificate(tmp_path):
    stored = restore_fleet((FORMATS / "fleet-snapshot-1.bin").read_bytes())
    assert_same(stored, FLEET)
    assert POLICY.certificate.fingerprint == fingerprint(stored, POLICY)
    assert POLICY.certificate.checks[0].worst_window == 0.09
    save_policy(POLICY, tmp_path / "again.json")
    assert load_policy(tmp_path / "again.json") == POLICY
    assert {"theta", "options", "slo", "ladders", "sequences"} <= policy_to_json(POLICY).keys()


def with_server(**changes):
    return replace(FLEET, servers=(replace(FLEET.servers[0], **changes), *FLEET.servers[1:]))


def with_trace(**changes):
    first, traced = FLEET.applications
    changed = replace(traced, traffic=replace(traced.traffic, **changes))
    return replace(FLEET, applications=(first, changed))


@pytest.mark.parametrize(
    ("fleet", "policy"),
    [
        (FLEET.with_traffic(1.001), POLICY),
        (FLEET, replace(POLICY, ladders={})),
        (FLEET, replace(POLICY, sequences={})),
        (FLEET, replace(POLICY, speeds=POLICY.speeds | {"old": 2.5})),
        (FLEET, replace(POLICY, routing=POLICY.routing | {"chat": {"old": 1.0}})),
    ],
)
def test_what_affects_latency_changes_the_fingerprint(fleet, policy):
    assert fingerprint(fleet, policy) != fingerprint(FLEET, POLICY)


def test_stated_power_leaves_the_fingerprint_alone():
    assert fingerprint(FLEET, replace(POLICY, power=1.0)) == fingerprint(FLEET, POLICY)


def test_bad_snapshots_are_refused():
    good = dump_fleet(FLEET)
    unsorted = with_trace(times=FLEET.applications[1].traffic.times[::-1])
    assert "Upgrade Lowgear" in refusal(restore_fleet, good.replace(b" 1\n", b" 2\n", 1))
    assert "not a fleet snapshot" in refusal(restore_fleet, b"")
    assert "damaged" in refusal(restore_fleet, good[:-5])
    assert "unsorted" in refusal(restore_fleet, dump_fleet(unsorted))
    assert "cores" in refusal(restore_fleet, dump_fleet(with_server(cores=0)))


@given(st.data())
def test_no_content_causes_a_crash(data):
    header, _, body = dump_fleet(FLEET).partition(b"\n")
    content = bytearray(zlib.decompress(body))
    content[data.draw(st.integers(0, len(content) - 1))] = data.draw(st.sampled_from(b'0-9"[\xff'))
    with contextlib.suppress(InputError):
        assert len(restore_fleet(header + b"\n" + zlib.compress(content)).servers) == 3
