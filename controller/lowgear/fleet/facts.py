"""The facts about a fleet, read from the fields of the classes in `model`.

The snapshot, the fingerprints and `likeness` all get their facts here, so a field that is added
to the model reaches each of them without being listed again.
"""

from __future__ import annotations

from dataclasses import MISSING, fields
from functools import cache
from typing import Any

from lowgear.fleet import model
from lowgear.fleet.model import Affects, Fleet, Server

# The fields of the first release, in the order in which a snapshot holds them. Never add to this
# table. A later field is stated only where it differs from its default, so that a fleet which
# does not use it keeps its fingerprint, and an older controller can still read its snapshot.
ORIGINAL_FIELDS: dict[type, list[str]] = {
    model.Fleet: ["slo", "applications", "servers", "balancers", "planning"],
    model.Options: ["ladder", "smooth", "headroom"],
    model.Objective: ["threshold", "violation"],
    model.Balancer: ["name", "applications"],
    model.Application: ["name", "slo", "listen", "traffic"],
    model.Listener: ["address", "port", "protocol"],
    model.Renewal: ["interarrival", "work"],
    model.Distribution: ["kind", "mean", "scv"],
    model.Trace: ["times", "works", "period", "source"],
    model.Server: [
        *("name", "cores", "speed", "power", "applications"),
        *("slo", "switch_delay", "address", "ports"),
    ],
    model.SpeedRange: ["min", "max", "steps"],
    model.PowerFormula: ["base", "coefficient", "exponent"],
    model.PowerTable: ["idle", "loaded"],
}


def facts_of(part: Any, at_least: Affects = Affects.NOTHING) -> dict[str, Any]:
    """The fields of a fleet, or of any part of one, that affect `at_least` that much."""
    original, later = _fields_of(part.__class__, at_least)
    facts = {name: getattr(part, name) for name in original}
    return facts | {name: value for name, usual in later if (value := getattr(part, name)) != usual}


@cache
def _fields_of(kind: type, at_least: Affects) -> tuple[list[str], list[tuple[str, object]]]:
    """The names of a class's original fields, and the names and defaults of its later ones."""
    defaults = {
        field.name: field.default if field.default_factory is MISSING else field.default_factory()
        for field in fields(kind)
        if field.metadata.get("affects", Affects.LATENCY) >= at_least
    }
    original = [name for name in ORIGINAL_FIELDS.get(kind, ()) if name in defaults]
    return original, [item for item in defaults.items() if item[0] not in original]


def likeness(fleet: Fleet, server: Server) -> tuple[object, ...]:
    """All that planning knows of a server. Servers that agree in it are interchangeable."""
    in_effect = {"applications": frozenset(server.applications), "slo": fleet.objective_of(server)}
    return tuple((facts_of(server, Affects.CHOICES) | in_effect).items())
