"""Digests that tie a certificate to the fleet and the policy that it was made for.

Certificates in users' files hold these values, so the digest of a given fleet must never change.
That is why the fields of the first release are laid out by hand here, and that layout is final.
Every later field is found by `_later_facts`, and counts only where it differs from its default.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable
from dataclasses import is_dataclass

import numpy as np

from lowgear.fleet.facts import ORIGINAL_FIELDS, facts_of
from lowgear.fleet.model import (
    Affects,
    Application,
    Fleet,
    Objective,
    PowerFormula,
    PowerTable,
    Trace,
)
from lowgear.fleet.policy import Policy


def fingerprint(fleet: Fleet, policy: Policy) -> str:
    """A digest of all that decides latency, so that any edit to it voids a certificate.

    Power, addresses and the order of entries are left out.
    """
    applications = {a.name: _application_facts(a, fleet, policy) for a in fleet.applications}
    servers = {
        server.name: [
            server.cores,
            _floats([server.speed.min, server.switch_delay]),
            _floats(policy.ladder_of(server.name)) if server.name in policy.speeds else None,
            _objective_facts(fleet.objective_of(server)),
        ]
        for server in fleet.servers
    }
    later = _later_facts(fleet, Affects.LATENCY)
    if policy.weights:
        later["weights"] = {
            name: [fleet.balancer_count(name), {s: int(w) for s, w in row.items() if w > 0}]
            for name, row in policy.weights.items()
        }
    return _digest([applications, servers], later)


def power_fingerprint(fleet: Fleet, policy: Policy) -> str:
    """A digest of the policy's stated power, and of all that decides its true power."""
    curves = {server.name: _power_facts(server.power) for server in fleet.servers}
    original = [fingerprint(fleet, policy), curves, float(policy.power or 0)]
    asleep = {"asleep": sorted(policy.asleep)} if policy.asleep else {}
    return _digest(original, _later_facts(fleet, Affects.POWER) | asleep)


def _digest(original: Iterable[object], later: dict[str, object]) -> str:
    text = json.dumps([*original, later] if later else original, sort_keys=True)
    return "sha256:" + hashlib.sha256(text.encode()).hexdigest()


def _later_facts(part: object, at_least: Affects) -> dict[str, object]:
    """The fields in use that the first release did not have, at any depth within `part`."""
    later: dict[str, object] = {}
    for name, value in facts_of(part, at_least).items():
        if name not in ORIGINAL_FIELDS.get(type(part), ()):
            text = json.dumps([value], default=lambda inner: facts_of(inner, at_least))
            later[name] = json.loads(text, parse_int=float)  # so that 5 and 5.0 are the same
        elif is_dataclass(value):
            later[name] = _later_facts(value, at_least)
        elif isinstance(part, Fleet) and isinstance(value, tuple):
            by_name = ((entry.name, _later_facts(entry, at_least)) for entry in value)
            later[name] = {entry: facts for entry, facts in by_name if facts}
    return {name: facts for name, facts in later.items() if facts != {}}


def _power_facts(power: PowerFormula | PowerTable) -> list[object]:
    if isinstance(power, PowerTable):
        return [float(power.idle), *map(_floats, power.loaded)]
    return [*_floats([power.base, power.coefficient, power.exponent])]


def _application_facts(application: Application, fleet: Fleet, policy: Policy) -> list[object]:
    shares = policy.routing.get(application.name, {})
    sequence = policy.sequences.get(application.name)
    traffic = application.traffic
    return [
        _trace_facts(traffic)
        if isinstance(traffic, Trace)
        else [[d.kind, *_floats([d.mean, d.scv])] for d in (traffic.interarrival, traffic.work)],
        _objective_facts(application.slo),
        [sequence, fleet.balancer_count(application.name)]
        if sequence
        else {server: float(share) for server, share in shares.items() if share > 0},
    ]


def _trace_facts(trace: Trace) -> list[object]:
    digest = hashlib.sha256()
    for values in (trace.times, trace.works):
        digest.update(np.ascontiguousarray(values, dtype="<f8").data)
    return [digest.hexdigest(), float(trace.period)]


def _objective_facts(objective: Objective | None) -> list[float] | None:
    return _floats([objective.threshold, objective.violation]) if objective else None


def _floats(numbers: Iterable[float]) -> list[float]:
    """JSON spells 5 and 5.0 differently."""
    return [float(number) for number in numbers]
