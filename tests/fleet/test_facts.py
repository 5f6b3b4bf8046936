"""No field of a fleet is forgotten by the snapshot, the fingerprints or `likeness`."""

from dataclasses import dataclass, field, fields, is_dataclass, replace

import numpy as np
import pytest

from lowgear import load_fleet, load_policy
from lowgear.files.snapshot import dump_fleet, restore_fleet
from lowgear.fleet import model
from lowgear.fleet.facts import ORIGINAL_FIELDS, likeness
from lowgear.fleet.fingerprint import fingerprint, power_fingerprint
from lowgear.fleet.model import Affects, Objective
from lowgear.planning.certificate import is_certified
from tests.builders import FIXTURES

FORMATS = FIXTURES / "formats"
RELEASED = load_fleet(FORMATS / "fleet-1.yaml")
SLEEPER = replace(RELEASED.servers[2], sleep=model.Sleep(1.0, 60.0, 70.0))
FLEET = replace(RELEASED, servers=(*RELEASED.servers[:2], SLEEPER))
POLICY = load_policy(FORMATS / "policy-1.json", FLEET)
TRACE = FLEET.applications[1].traffic

# A valid new value for every field, under the most that it affects. A new field needs a line.
EDITS = {
    Affects.LATENCY: {
        "slo.threshold": 1.0,
        "slo.violation": 0.5,
        "balancers.1.applications": ("chat",),
        "applications.0.slo": None,
        "applications.0.traffic.interarrival.mean": 0.011,
        "applications.0.traffic.work.kind": "lognormal",
        "applications.0.traffic.work.scv": 2.0,
        "applications.1.traffic.times": TRACE.times / 2,
        "applications.1.traffic.works": TRACE.works[::-1],
        "applications.1.traffic.period": 3.0,
        "servers.2.speed.min": 0.5,
        "servers.2.cores": 2,
        "servers.2.slo": Objective(2.0, 0.2),
        "servers.2.switch_delay": 0.5,
        "servers.2.workers": 3,
        "balancing": "least-requests",
    },
    Affects.POWER: {
        "servers.0.power.idle": 41.0,
        "servers.0.power.loaded": ((1.0, 60.0), (3.0, 90.0)),
        "servers.2.power.base": 1.0,
        "servers.2.power.coefficient": 1.0,
        "servers.2.power.exponent": 1.0,
        "servers.0.power.active": 45.0,
        "servers.2.power.active": 500.0,
        "servers.2.sleep": None,
        "servers.2.sleep.power": 0.5,
        "servers.2.sleep.wake_time": 30.0,
        "servers.2.sleep.wake_power": 80.0,
    },
    Affects.CHOICES: {
        "planning.ladder": True,
        "planning.smooth": True,
        "planning.headroom": 0.5,
        "gearing.gears": True,
        "gearing.spare": 0,
        "gearing.min_awake": 2,
        "servers.2.speed.max": 4.0,
        "servers.2.speed.steps": (1.0, 3.0),
        "servers.2.applications": ("api", "chat"),
    },
    Affects.NOTHING: {
        "balancers.0.name": "renamed",
        "applications.0.listen.address": "192.0.2.98",
        "applications.0.listen.port": 81,
        "applications.0.listen.protocol": "udp",
        "applications.1.traffic.source": "renamed.csv",
        "servers.2.address": "192.0.2.99",
        "servers.2.ports": {"chat": 1},
    },
}
CASES = [(path, value, level) for level, edits in EDITS.items() for path, value in edits.items()]


def edited(part, path, value):
    step, _, rest = path.partition(".")
    if step.isdigit():
        return tuple(edited(p, rest, value) if i == int(step) else p for i, p in enumerate(part))
    return replace(part, **{step: edited(getattr(part, step), rest, value) if rest else value})


def fields_along(path):
    part = FLEET
    for step in path.split("."):
        yield type(part), step
        part = part[int(step)] if step.isdigit() else getattr(part, step)


def plain(part):
    if isinstance(part, tuple):
        return [plain(item) for item in part]
    if is_dataclass(part):
        return {entry.name: plain(getattr(part, entry.name)) for entry in fields(part)}
    return part


def digests(fleet):
    return fingerprint(fleet, POLICY), power_fingerprint(fleet, POLICY)


def test_every_field_has_an_edit():
    kinds = [kind for kind in vars(model).values() if is_dataclass(kind)]
    declared = {(kind, entry.name) for kind in kinds for entry in fields(kind)}
    tried = {pair for path, _, _ in CASES for pair in fields_along(path)}
    # A policy refers to these names, so they cannot change alone.
    assert declared - tried == {(model.Server, "name"), (model.Application, "name")}


@pytest.mark.parametrize(("path", "value", "level"), CASES, ids=[case[0] for case in CASES])
def test_an_edit_survives_a_snapshot_and_changes_just_what_it_affects(path, value, level):
    fleet = edited(FLEET, path, value)
    np.testing.assert_equal(plain(restore_fleet(dump_fleet(fleet))), plain(fleet))
    changed = [new != old for new, old in zip(digests(fleet), digests(FLEET), strict=True)]
    assert changed == [level >= Affects.LATENCY, level >= Affects.POWER]
    if path.startswith("servers"):
        before, after = ([likeness(f, s) for s in f.servers] for f in (FLEET, fleet))
        assert (before != after) == (level >= Affects.CHOICES)


def test_order_and_a_restated_objective_change_no_fingerprint():
    backwards = replace(FLEET, servers=FLEET.servers[::-1], applications=FLEET.applications[::-1])
    assert (
        digests(backwards) == digests(edited(FLEET, "servers.0.slo", FLEET.slo)) == digests(FLEET)
    )


def test_a_later_field_counts_only_once_it_is_used(monkeypatch):
    @dataclass(frozen=True)
    class Later(model.Server):
        slots: int | None = None
        standby: float = field(default=0.0, metadata={"affects": Affects.POWER})

    def seen(server):
        fleet = replace(FLEET, servers=(server, *FLEET.servers[1:]))
        return *digests(fleet), likeness(fleet, server), dump_fleet(fleet)

    def changes(**later):
        old = FLEET.servers[0]
        return [a != b for a, b in zip(seen(Later(**vars(old), **later)), seen(old), strict=True)]

    monkeypatch.setitem(ORIGINAL_FIELDS, Later, ORIGINAL_FIELDS[model.Server])
    assert changes() == [False, False, False, False]
    assert changes(slots=4) == [True, True, True, True]
    assert changes(standby=5) == [False, True, True, True]


@pytest.mark.parametrize("name", ["plain", "ladders"])
def test_a_policy_that_the_first_release_certified_is_still_certified(name):
    fleet = load_fleet(FORMATS / f"certified-1-{name}.yaml")
    policy = load_policy(FORMATS / f"certified-1-{name}.json", fleet)
    assert bool(policy.ladders) == bool(policy.certificate.traces) == (name == "ladders")
    assert is_certified(fleet, policy) and is_certified(restore_fleet(dump_fleet(fleet)), policy)
    assert not is_certified(fleet.with_traffic(1.001), policy)


def test_the_power_fingerprint_is_the_one_that_policy_files_already_hold():
    stored = "sha256:e967123448cbc06bce9a78b26a8eff7d49677ff978701093e8d86df7210553aa"
    assert power_fingerprint(RELEASED, POLICY) == stored
