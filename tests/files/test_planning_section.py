"""`planning` in the fleet file and in its snapshot."""

import zlib
from dataclasses import replace

import pytest

from lowgear import load_fleet, load_policy
from lowgear.files.snapshot import dump_fleet, restore_fleet
from lowgear.fleet.fingerprint import fingerprint
from lowgear.fleet.policy import Options
from tests.builders import FIXTURES
from tests.files.samples import FLEET, refusal, written

FORMATS = FIXTURES / "formats"


def with_section(folder, section):
    return written(folder / "fleet.yaml", f"planning: {section}\n{FLEET}")


@pytest.mark.parametrize(
    ("section", "options"),
    [
        ("{headroom: 60%, ladder: true, smooth: yes}", Options(True, True, 0.6)),
        ("{headroom: 0.25, ladder: False, smooth: 'off'}", Options(headroom=0.25)),
        ("{smooth: TRUE}", Options(smooth=True)),
        ("{}", Options()),
        ("", Options()),
    ],
)
def test_the_section_is_read_and_survives_a_snapshot(tmp_path, section, options):
    fleet = load_fleet(with_section(tmp_path, section))
    assert fleet.planning == restore_fleet(dump_fleet(fleet)).planning == options


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ("{headroom: -5%}", "planning.headroom: must be from 0 to 1000"),
        ("{headroom: 1001}", "planning.headroom: must be from 0 to 1000"),
        ("{headroom: lots}", "planning.headroom: expected a share"),
        ("{ladder: maybe}", "planning.ladder: expected true or false"),
        ("{smooth: }", "planning.smooth: expected true or false"),
        ("{ladders: true}", "Did you mean 'ladder'?"),
        ("20%", "planning: expected a mapping"),
    ],
)
def test_a_mistake_is_named(tmp_path, section, message):
    said = refusal(load_fleet, with_section(tmp_path, section))
    assert "line 1" in said and message in said


def test_a_snapshot_without_the_section_is_as_in_the_first_release():
    def content(snapshot):
        return zlib.decompress(snapshot.partition(b"\n")[2])

    released = (FORMATS / "fleet-snapshot-1.bin").read_bytes()
    assert content(dump_fleet(restore_fleet(released))) == content(released)


def test_a_stored_section_still_opens_and_voids_no_certificate():
    stored = restore_fleet((FORMATS / "fleet-snapshot-1-planning.bin").read_bytes())
    assert stored.planning == Options(True, True, 0.6)
    policy = load_policy(FORMATS / "policy-1.json", stored)
    for fleet in (stored, replace(stored, planning=Options())):
        assert fingerprint(fleet, policy) == policy.certificate.fingerprint
