"""Whether a policy can be trusted on a fleet."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import numpy as np

from lowgear.fleet.fingerprint import fingerprint
from lowgear.fleet.model import Fleet, Objective, SpeedRange
from lowgear.fleet.policy import Check, Policy
from lowgear.planning.groups import GroupedFleet, Routing, like_servers
from lowgear.planning.power import utilisations
from lowgear.simulation.outcome import Lateness
from lowgear.text import shortened


def is_certified(fleet: Fleet, policy: Policy) -> bool:
    """Whether the policy's certificate was made for this fleet and these shares and speeds."""
    certificate = policy.certificate
    return (
        certificate is not None
        and all(check.bound <= check.violation for check in certificate.checks)
        and certificate.fingerprint == fingerprint(fleet, policy)
    )


def doubt_of_ladders(fleet: Fleet, policy: Policy) -> str | None:
    """A warning, if the policy relies on a count of requests that a service may not have."""
    names = [
        server.name
        for server in fleet.servers
        if server.workers and len(set(policy.ladder_of(server.name)[server.workers - 1 :])) > 1
    ]
    if not names:
        return None
    return (
        f"On {shortened(names)}, the ladder speeds up as requests wait for a worker, so the "
        "service must report those too. Middleware cannot see a listen queue: if that is "
        "where they wait, the certificate does not hold, so plan with --no-ladder."
    )


def verify(fleet: Fleet, policy: Policy) -> tuple[Check, ...]:
    """Simulate a policy. A check whose estimate is above its violation is a miss."""
    from lowgear.simulation.simulator import simulate  # only now, as it imports Numba

    outcome, parts = simulate(fleet, policy), policy.parts_by_server()
    too_full = set(overloaded(fleet, policy))
    checks = []
    for server in fleet.servers:
        if (slo := fleet.objective_of(server)) and parts[server.name]:
            lost = float(server.name in too_full)
            checks.append(_check("server", server.name, slo, outcome.servers[server.name], lost))
    for application in fleet.applications:
        if application.slo:
            row, found = policy.routing[application.name], outcome.applications[application.name]
            lost = sum(share for name, share in row.items() if name in too_full)
            checks.append(_check("application", application.name, application.slo, found, lost))
    return tuple(checks)


def _check(
    kind: Literal["server", "application"],
    name: str,
    slo: Objective,
    found: Lateness,
    lost: float,
) -> Check:
    # In the end every request to an overloaded server is late, however a short run looks.
    estimate, bound = (max(share, lost) for share in (found.violation, found.interval[1]))
    return Check(kind, (name,), slo.threshold, slo.violation, estimate, bound, found.requests)


def overloaded(fleet: Fleet, policy: Policy) -> list[str]:
    """The servers whose queues grow without end."""
    if policy.weights:
        policy = replace(policy, routing=_evened_out(fleet, policy))
    return [name for name, busy in utilisations(fleet, policy).items() if busy >= 1]


def _evened_out(fleet: Fleet, policy: Policy) -> Routing:
    """Least requests sends work away from a server that falls behind, while any other has room."""
    parts = policy.parts_by_server()
    as_set = tuple(
        replace(server, speed=SpeedRange(top, top), applications=tuple(parts[server.name]))
        for server in fleet.servers
        for top in policy.ladder_of(server.name)[-1:]
    )
    grouped = GroupedFleet(fleet, like_servers(replace(fleet, servers=as_set)))
    shares = grouped.equal_shares()
    for _ in range(1000):
        utilisation = grouped.utilisation(shares)[grouped.group]
        shares = grouped.normalised(shares / np.maximum(utilisation, 1e-300))
    return grouped.routing(shares)
