"""A quick plan for a large fleet that has lost servers: only a few neighbours take up the load.

Every other server gets the very same requests at the same speed, so its check still stands.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lowgear.errors import PlanningError
from lowgear.fleet.fingerprint import fingerprint
from lowgear.fleet.model import Fleet, Server
from lowgear.fleet.policy import Policy
from lowgear.planning.acceptance import REPAIR_ATTEMPTS
from lowgear.planning.balance import balanced_shares
from lowgear.planning.certificate import is_certified
from lowgear.planning.certified.certification.policy import certify, fingerprinted
from lowgear.planning.certified.job import SMALL_FLEET, Job
from lowgear.planning.certified.search.rounds import Search
from lowgear.planning.certified.search.surrogate import Surrogate
from lowgear.planning.groups import GroupedFleet
from lowgear.planning.objectives import Objectives
from lowgear.planning.power import modelled_power, power_by_formula, standing_power
from lowgear.planning.progress import Progress, between

NEIGHBOURS = 10  # for each lost server and each application that it had


def repair(
    fleet: Fleet, old_fleet: Fleet, old: Policy, job: Job, progress: Progress
) -> Policy | None:
    """None where this shortcut does not apply, or finds no plan."""
    old_applications = {server.name: server.applications for server in old_fleet.servers}
    lost = old_applications.keys() - {server.name for server in fleet.servers}
    if not lost or job.sizing.fleet_groups <= SMALL_FLEET or old.options != job.options:
        return None
    # A new sequence changes every server's arrivals.
    if job.options.smooth or not is_certified(old_fleet, old):
        return None
    # Where it costs power to use a server at all, the best answer may be to use another.
    if old.weights or any(
        s.sleep or standing_power(s) for s in (*fleet.servers, *old_fleet.servers)
    ):
        return None
    rest = _without(old, lost)
    if set(rest.speeds) != {server.name for server in fleet.servers}:
        return None
    if fingerprint(fleet, rest) != fingerprint(old_fleet.without(lost), rest):
        return None
    # The fingerprint does not cover what a server may host.
    if any(s.applications != old_applications[s.name] for s in fleet.servers):
        return None
    takers = _neighbours(fleet, old, lost)
    hosted = {name for server in takers for name in server.applications}
    hosted.update(app for app, row in old.routing.items() if not lost.isdisjoint(row))
    # An application's own objective ties all of its servers together.
    if any(application.slo and application.name in hosted for application in fleet.applications):
        return None

    changed = lost | {server.name for server in takers}
    kept_power = _power_of(fleet.without(changed), old_fleet, old)
    if not takers:
        whole = all(abs(sum(row.values()) - 1) < 1e-9 for row in rest.routing.values())
        return fingerprinted(fleet, replace(rest, power=kept_power)) if whole else None
    try:
        part = _plan_part(replace(fleet, servers=takers), old, changed, job, progress)
    except PlanningError:
        return None
    return fingerprinted(fleet, _joined(_without(old, changed), part, kept_power, fleet))


def _power_of(kept: Fleet, old_fleet: Fleet, old: Policy) -> float:
    """What the servers that keep their load and speed draw, by today's power figures."""
    curves = {server.name: server.power for server in old_fleet.servers}
    if any(server.power != curves[server.name] for server in kept.servers):
        return power_by_formula(kept, old)
    others = old_fleet.without({server.name for server in kept.servers})
    return modelled_power(old_fleet, old) - power_by_formula(others, old)


def _neighbours(fleet: Fleet, old: Policy, lost: set[str]) -> tuple[Server, ...]:
    """The servers that already take the most of each application that lost a share."""
    chosen: set[str] = set()
    for application, row in old.routing.items():
        losses = sum(row.get(name, 0) > 0 for name in lost)
        if losses:
            hosts = [server.name for server in fleet.servers if application in server.applications]
            chosen.update(sorted(hosts, key=lambda name: -row.get(name, 0))[: NEIGHBOURS * losses])
    return tuple(server for server in fleet.servers if server.name in chosen)


def _plan_part(part: Fleet, old: Policy, changed: set[str], job: Job, progress: Progress) -> Policy:
    rows = [old.routing[application.name] for application in part.applications]
    mass = np.array([sum(row.get(name, 0.0) for name in sorted(changed)) for row in rows])
    planned = part.with_traffic(1 + job.options.headroom)
    grouped = GroupedFleet(planned, [(server,) for server in part.servers], mass)
    start = grouped.normalised(grouped.shares_of(old.routing) + 1e-12)
    surrogate = Surrogate(Objectives(grouped), job.options.smooth)
    search = Search(surrogate, balanced_shares(grouped), job)
    draft = search.best_draft([start], between(progress, 0, 0.3))
    return certify(part, draft, job, progress, start=0.3, attempts=REPAIR_ATTEMPTS)


def _without(policy: Policy, servers: set[str]) -> Policy:
    assert policy.certificate is not None
    checks = [
        replace(check, names=tuple(name for name in check.names if name not in servers))
        if check.kind == "server"
        else check
        for check in policy.certificate.checks
    ]
    return replace(
        policy,
        routing={
            application: {name: share for name, share in row.items() if name not in servers}
            for application, row in policy.routing.items()
        },
        speeds={name: speed for name, speed in policy.speeds.items() if name not in servers},
        ladders={name: rungs for name, rungs in policy.ladders.items() if name not in servers},
        certificate=replace(policy.certificate, checks=tuple(c for c in checks if c.names)),
    )


def _joined(rest: Policy, part: Policy, rest_power: float, fleet: Fleet) -> Policy:
    assert rest.certificate and part.certificate and part.power is not None
    speeds, checks = {**rest.speeds, **part.speeds}, rest.certificate.checks
    return replace(
        rest,
        power=rest_power + part.power,
        routing={name: {**row, **part.routing[name]} for name, row in rest.routing.items()},
        speeds={server.name: speeds[server.name] for server in fleet.servers},
        ladders={**rest.ladders, **part.ladders},
        headroom=min(rest.headroom or 0.0, part.headroom or 0.0),
        certificate=replace(rest.certificate, checks=checks + part.certificate.checks),
    )
