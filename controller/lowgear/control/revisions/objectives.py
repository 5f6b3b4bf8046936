"""A revision's objectives, with what is needed to tell a miss from chance. No I/O."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from lowgear.control.revisions.config import hosts_of, objective_shown
from lowgear.control.revisions.expected import Expected
from lowgear.fleet.model import Fleet, Objective
from lowgear.fleet.policy import Policy

_SHORTEST_SLICE = 1.0  # agents report no more often
_BUSIEST = 0.95
_MOST_TOLERATED = 0.5


class Owner(NamedTuple):
    """Whose requests an objective is about."""

    kind: Literal["application", "server"]
    name: str


@dataclass(frozen=True)
class WatchedObjective:
    threshold: float  # in real seconds
    violation: float
    tolerated: float  # more than `violation` if the plan foresees that in a trace's worst window
    slice_seconds: float  # about how long a burst of late requests lasts
    servers: frozenset[str]  # those that serve its requests
    # False for an application that is only measured by its servers' objective. A server may keep
    # that over all of its requests, though one application's are often late.
    is_stated: bool = True


@dataclass(frozen=True)
class WatchedObjectives:
    by_owner: Mapping[Owner, WatchedObjective] = field(default_factory=dict)
    served: Mapping[str, Collection[str]] = field(default_factory=dict)  # applications, by server

    def application_of(self, server: str, named: str) -> str | None:
        """Whose requests a service has counted. Where it serves only one, it need not say."""
        served = self.served.get(server, ())
        return named or (next(iter(served)) if len(served) == 1 else None)


def slice_seconds(threshold: float, utilisation: float) -> float:
    """A queue that makes requests late drains at the rate of the spare capacity."""
    return max(_SHORTEST_SLICE, threshold / (1 - min(utilisation, _BUSIEST)))


def watched_objectives(
    whole: Fleet, policy: Policy, expected: Expected, time_scale: float
) -> WatchedObjectives:
    """`whole` has the drained servers too, and `expected` has not."""
    serving, served = defaultdict(set), defaultdict(set)
    for (application, server), share in expected.shares.items():
        if share:
            serving[application].add(server)
            served[server].add(application)
    foreseen = {
        Owner(check.kind, name): min(_MOST_TOLERATED, check.worst_window or 0.0)
        for check in (policy.certificate.checks if policy.certificate else ())
        for name in check.names
    }

    def watched(
        owner: Owner, slo: Objective, servers: Collection[str], *, is_stated: bool = True
    ) -> WatchedObjective:
        loads = (expected.servers[s].work.mean / expected.servers[s].capacity for s in servers)
        threshold = slo.threshold * time_scale
        return WatchedObjective(
            threshold,
            slo.violation,
            tolerated=max(slo.violation, foreseen.get(owner, 0.0)),
            slice_seconds=slice_seconds(threshold, max(loads, default=0.0)),
            servers=frozenset(servers),
            is_stated=is_stated,
        )

    by_owner, hosts = {}, hosts_of(whole)
    for app in whole.applications:
        if slo := objective_shown(whole, app, hosts[app.name]):
            owner = Owner("application", app.name)
            by_owner[owner] = watched(owner, slo, serving[app.name], is_stated=bool(app.slo))
    in_use = [server for server in whole.servers if server.name in expected.servers]
    for host in in_use:
        if slo := whole.objective_of(host):
            by_owner[Owner("server", host.name)] = watched(
                Owner("server", host.name), slo, [host.name]
            )
    # A standby may get the requests of any application that it hosts.
    return WatchedObjectives(by_owner, {s.name: served[s.name] or s.applications for s in in_use})
