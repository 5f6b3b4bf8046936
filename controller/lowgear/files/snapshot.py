"""A fleet as bytes that need no other file, and the fingerprint of a fleet with its policy.

A snapshot is a header line and one zlib stream. The stream holds a line of JSON, with the fleet
as a fleet file would state it, and then each trace's times and works.
"""

from __future__ import annotations

import hashlib
import json
import zlib
from collections.abc import Iterable, Mapping

import numpy as np

from lowgear.errors import InputError
from lowgear.files import limits
from lowgear.files.documents.document import Document
from lowgear.files.fleet_assembly import assemble_fleet
from lowgear.files.fleet_sections import TraceSection
from lowgear.fleet.model import (
    Application,
    Distribution,
    Fleet,
    Floats,
    Objective,
    Options,
    PowerFormula,
    PowerTable,
    Server,
    Trace,
)
from lowgear.fleet.policy import Policy

_MAGIC = b"lowgear-fleet "
_FORMAT = 1
_FLOAT = np.dtype("<f8")
_LARGEST = 4 * limits.FILE_BYTES + 2 * _FLOAT.itemsize * limits.TRACE_REQUESTS


def dump_fleet(fleet: Fleet) -> bytes:
    traces = [a.traffic for a in fleet.applications if isinstance(a.traffic, Trace)]
    content: dict[str, object] = {
        "fleet": {
            "slo": fleet.slo,
            "applications": [_application_entry(a) for a in fleet.applications],
            "servers": [_server_entry(server) for server in fleet.servers],
            "balancers": fleet.balancers,
        },
        "traces": [[len(trace.times), trace.period] for trace in traces],
    }
    if fleet.planning != Options():
        content["planning"] = fleet.planning  # within "fleet", an older controller would refuse it
    line = json.dumps(content, separators=(",", ":"), default=vars).encode()
    arrays = [_pack(values) for trace in traces for values in (trace.times, trace.works)]
    return b"%s%d\n%s" % (_MAGIC, _FORMAT, zlib.compress(b"".join([line, b"\n", *arrays]), 3))


def _application_entry(application: Application) -> dict[str, object]:
    entry: dict[str, object] = {
        "name": application.name,
        "slo": application.slo,
        "listen": application.listen,
    }
    if isinstance(traffic := application.traffic, Trace):
        return entry | {"trace": {"file": traffic.source, "time": "time", "work": "work"}}
    for key, value in (("interarrival", traffic.interarrival), ("work", traffic.work)):
        entry[key] = {"distribution": value.kind, "mean": value.mean, "scv": value.scv}
    return entry


def _server_entry(server: Server) -> dict[str, object]:
    return {
        "name": server.name,
        "cores": server.cores,
        "speed": server.speed,
        "power": server.power,
        "applications": server.applications,
        "slo": server.slo,
        "switch_delay": server.switch_delay,
        "address": server.address,
        "ports": dict(server.ports),
    }


def _pack(values: Floats) -> bytes:
    """All first bytes, then all second bytes and so on: neighbours are alike, and compress."""
    flat = np.ascontiguousarray(values, dtype=_FLOAT)
    return flat.view(np.uint8).reshape(-1, _FLOAT.itemsize).T.tobytes()


def _unpack(data: bytes, start: int, count: int) -> Floats:
    planes = np.frombuffer(data, np.uint8, count * _FLOAT.itemsize, start * _FLOAT.itemsize)
    return planes.reshape(_FLOAT.itemsize, count).T.copy().view(_FLOAT).ravel().astype(np.float64)


def restore_fleet(snapshot: bytes) -> Fleet:
    """The fleet that `dump_fleet` was given. Raise InputError if the bytes are not sound."""
    header, _, body = snapshot.partition(b"\n")
    version = header.removeprefix(_MAGIC)[:9]
    if not header.startswith(_MAGIC) or not version.isdigit():
        raise InputError("This is not a fleet snapshot. Push the fleet file again.")
    if int(version) != _FORMAT:
        raise InputError(
            f"The fleet snapshot has format {int(version)}, and this Lowgear reads format "
            f"{_FORMAT}. Upgrade Lowgear."
        )
    try:
        line, _, arrays = _inflate(body).partition(b"\n")
        content = json.loads(line)
        return assemble_fleet(
            Document(
                "The fleet snapshot", content["fleet"] | {"planning": content.get("planning")}
            ),
            lambda sections: _restore_traces(sections, content["traces"], arrays),
        )
    except (zlib.error, ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
        message = f"The fleet snapshot is damaged ({error}). Push the fleet file again."
        raise InputError(message) from error


def _inflate(body: bytes) -> bytes:
    inflater = zlib.decompressobj()
    data = inflater.decompress(body, _LARGEST)
    if not inflater.eof:
        raise ValueError("it is cut short, or too large")
    return data


def _restore_traces(
    sections: Mapping[int, TraceSection], shapes: Iterable[tuple[int, float]], arrays: bytes
) -> dict[int, Trace]:
    traces, start = {}, 0
    for (index, section), (count, period) in zip(sections.items(), shapes, strict=True):
        times, works = _unpack(arrays, start, count), _unpack(arrays, start + count, count)
        start += 2 * count
        if not (count > 0 and times[0] >= 0 and times[-1] < period <= limits.LARGEST):
            raise ValueError("a trace's times lie outside its period")
        if not (np.all(np.diff(times) >= 0) and works.min() >= 0 < works.max() <= limits.LARGEST):
            raise ValueError("a trace is unsorted, or has work that is out of range")
        traces[index] = Trace(times, works, float(period), section.file)
    return traces


def fingerprint(fleet: Fleet, policy: Policy) -> str:
    """A digest of all that decides latency, so that any edit to it voids a certificate.

    Power, addresses and the order of entries are left out. Certificates in users' files hold
    this value, so what goes into it must never change.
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
    return _digest([applications, servers])


def power_fingerprint(fleet: Fleet, policy: Policy) -> str:
    """A digest of the policy's stated power, and of all that decides its true power."""
    curves = {server.name: _power_facts(server.power) for server in fleet.servers}
    return _digest([fingerprint(fleet, policy), curves, float(policy.power or 0)])


def _digest(facts: object) -> str:
    return "sha256:" + hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()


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
        else [_distribution_facts(traffic.interarrival), _distribution_facts(traffic.work)],
        _objective_facts(application.slo),
        [sequence, fleet.balancer_count(application.name)]
        if sequence
        else {server: float(share) for server, share in shares.items() if share > 0},
    ]


def _trace_facts(trace: Trace) -> list[object]:
    digest = hashlib.sha256()
    for values in (trace.times, trace.works):
        digest.update(np.ascontiguousarray(values, dtype=_FLOAT).data)
    return [digest.hexdigest(), float(trace.period)]


def _distribution_facts(distribution: Distribution) -> list[object]:
    return [distribution.kind, *_floats([distribution.mean, distribution.scv])]


def _objective_facts(objective: Objective | None) -> list[float] | None:
    return _floats([objective.threshold, objective.violation]) if objective else None


def _floats(numbers: Iterable[float]) -> list[float]:
    """JSON spells 5 and 5.0 differently."""
    return [float(number) for number in numbers]
