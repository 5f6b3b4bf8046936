"""Whether a policy can be trusted on a fleet."""

from __future__ import annotations

from typing import Literal

from lowgear.fleet.fingerprint import fingerprint
from lowgear.fleet.model import Fleet, Objective
from lowgear.fleet.policy import Check, Policy
from lowgear.planning.power import utilisations
from lowgear.simulation.outcome import Lateness


def is_certified(fleet: Fleet, policy: Policy) -> bool:
    """Whether the policy's certificate was made for this fleet and these shares and speeds."""
    certificate = policy.certificate
    return (
        certificate is not None
        and all(check.bound <= check.violation for check in certificate.checks)
        and certificate.fingerprint == fingerprint(fleet, policy)
    )


def verify(fleet: Fleet, policy: Policy) -> tuple[Check, ...]:
    """Simulate a policy. A check whose estimate is above its violation is a miss."""
    from lowgear.simulation.simulator import simulate  # only now, as it imports Numba

    outcome, busy = simulate(fleet, policy), utilisations(fleet, policy)
    checks = []
    for server in fleet.servers:
        if (slo := fleet.objective_of(server)) and busy[server.name] > 0:
            overloaded = float(busy[server.name] >= 1)
            checks.append(
                _check("server", server.name, slo, outcome.servers[server.name], overloaded)
            )
    for application in fleet.applications:
        if application.slo:
            row, found = policy.routing[application.name], outcome.applications[application.name]
            overloaded = sum(share for name, share in row.items() if busy[name] >= 1)
            checks.append(
                _check("application", application.name, application.slo, found, overloaded)
            )
    return tuple(checks)


def _check(
    kind: Literal["server", "application"],
    name: str,
    slo: Objective,
    found: Lateness,
    overloaded: float,
) -> Check:
    # In the end every request to an overloaded server is late, however a short run looks.
    estimate, bound = (max(share, overloaded) for share in (found.violation, found.interval[1]))
    return Check(kind, (name,), slo.threshold, slo.violation, estimate, bound, found.requests)
