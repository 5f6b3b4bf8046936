"""A revision's configuration: each server's speeds and each balancer's routes.

Agents get exactly this once a rollout has ended. Until then, see rollout/assignments.py.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from lowgear.control.revisions.addresses import Addresses
from lowgear.control.revisions.pools import expected_shares, highest_shares
from lowgear.control.revisions.variability import lead, swing
from lowgear.fleet.model import Application, Balancing, Fleet, Listener, Objective, Server
from lowgear.fleet.policy import Policy
from lowgear_proto.features import features_needed
from lowgear_proto.v1 import agent_pb2
from lowgear_proto.v1.agent_pb2 import Route, RoutingAssignment, SpeedAssignment

_PROTOCOLS = {"tcp": agent_pb2.PROTOCOL_TCP, "udp": agent_pb2.PROTOCOL_UDP}
_GUARD_SECONDS = 1.0  # about the shortest time over which a host's guard judges its load
_THRESHOLD_WITHOUT_OBJECTIVE = 1.0
_MOST_FLOATING = 0.9  # of capacity; beyond it, the guard could no longer tell a load above plan


@dataclass(frozen=True, eq=False)
class Config:
    servers: Mapping[str, SpeedAssignment] = field(default_factory=dict)
    balancers: Mapping[str, RoutingAssignment] = field(default_factory=dict)
    shares: Mapping[tuple[str, str], float] = field(default_factory=dict)  # (application, server)
    longest_threshold: float = 0.0  # in seconds
    loads: Mapping[str, float] = field(default_factory=dict)  # mean work a second, by application
    balancing: Balancing = "random"
    # Under gears: the routes that use every host, and the speeds of the hosts that are parked.
    fallbacks: Mapping[str, RoutingAssignment] = field(default_factory=dict)
    parked: Mapping[str, SpeedAssignment] = field(default_factory=dict)

    @property
    def is_geared(self) -> bool:
        return bool(self.fallbacks)

    @cached_property
    def needs(self) -> Mapping[str, frozenset[str]]:
        """By balancer, the features that its agent must have."""
        return {name: features_needed(routing) for name, routing in self.balancers.items()}

    @cached_property
    def balancers_of(self) -> Mapping[str, Collection[str]]:
        """By server, those whose routes name it, in use or not."""
        found = defaultdict(set)
        for balancer, routing in self.balancers.items():
            for backend in (
                b for route in routing.routes for b in (*route.backends, *route.drained)
            ):
                found[backend.server].add(balancer)
        return dict(found)

    def beyond(self, features: Mapping[str, frozenset[str]]) -> frozenset[str]:
        """Of the balancers with these features, those that cannot follow their routes."""
        return frozenset(
            n for n, has in features.items() if not has.issuperset(self.needs.get(n, ()))
        )


def rungs_of(plan: SpeedAssignment) -> Sequence[float]:
    """The speeds with 1, 2, ... requests present; the last repeats."""
    return plan.ladder or [plan.busy_speed]


def hosts_of(fleet: Fleet) -> dict[str, list[Server]]:
    """By application: the servers that may host it."""
    hosts = defaultdict(list)
    for server in fleet.servers:
        for name in server.applications:
            hosts[name].append(server)
    return hosts


def objective_shown(
    fleet: Fleet, application: Application, hosts: Iterable[Server]
) -> Objective | None:
    """An application's own objective, or else the laxest of its servers', to measure it by."""
    inherited = (slo for server in hosts if (slo := fleet.objective_of(server)))
    return application.slo or max(inherited, key=lambda s: (s.threshold, s.violation), default=None)


def configure(
    whole: Fleet, policy: Policy, addresses: Addresses, drained: Collection[str] = ()
) -> Config:
    """A server that the policy leaves out stays a standby, so that balancers see it return.

    A drained one is no part of the configuration. Balancers only count what is open on it.
    """
    fleet = whole.without(drained)
    shares, highest = expected_shares(policy), highest_shares(fleet, policy)
    covered = {app.name: _covered(app, policy, addresses) for app in fleet.applications}
    applications = {application.name: application for application in fleet.applications}
    hosts, servers = hosts_of(whole), {}
    shown = {a.name: objective_shown(whole, a, hosts[a.name]) for a in fleet.applications}
    for server in fleet.servers:
        mix = [(applications[a], shares.get((a, server.name), 0.0)) for a in server.applications]
        servers[server.name] = _speed_plan(server, policy, addresses)
        traffic = _planned_traffic([(covered[a.name], s) for a, s in mix])
        if policy.weights and traffic.planned_load:
            floating = [(covered[a.name], s, highest[a.name, server.name]) for a, s in mix if s]
            capacity = server.usable_cores * servers[server.name].busy_speed
            traffic = _floating_traffic(floating, capacity, certified=bool(policy.certificate))
        servers[server.name].MergeFrom(traffic)
        threshold = _tightest_threshold(fleet, server, mix)
        servers[server.name].threshold_seconds = threshold * addresses.time_scale
        timed = {fleet.objective_of(server), *(shown[name] for name in server.applications)}
        servers[server.name].late_threshold_seconds.extend(
            sorted({_seconds(slo, addresses) for slo in timed if slo})
        )
    balancers = {
        name: RoutingAssignment(
            routes=[
                _route(whole, applications[app], listener, hosts[app], policy, addresses, drained)
                for app, listener in listeners.items()
            ]
        )
        for name, listeners in addresses.listeners(fleet).items()
    }
    loads = {name: application.load for name, application in applications.items()}
    return Config(
        servers,
        balancers,
        shares,
        _longest_threshold(fleet) * addresses.time_scale,
        loads,
        policy.balancing,
    )


class _Covered(NamedTuple):
    """An application's traffic that the plan covers, headroom included, by the second."""

    load: float
    rate: float
    peak: float  # a multiple of both
    lead: float
    growth: float  # the multiple of the fleet's own traffic that `load` and `rate` are


def _covered(application: Application, policy: Policy, addresses: Addresses) -> _Covered:
    certified = policy.certificate.headroom if policy.certificate else 0.0
    growth = 1 + max(certified, policy.headroom or 0.0)
    return _Covered(
        load=growth * application.load,
        rate=growth * application.rate / addresses.time_scale,
        peak=swing(application, _GUARD_SECONDS / addresses.time_scale).high,
        lead=lead(application) * addresses.time_scale,
        growth=growth,
    )


def _planned_traffic(mix: Sequence[tuple[_Covered, float]]) -> SpeedAssignment:
    """What a server's guard judges by, from its share of each application."""
    load, rate = sum(s * a.load for a, s in mix), sum(s * a.rate for a, s in mix)
    if not (load and rate):
        return SpeedAssignment()
    return SpeedAssignment(
        planned_load=sum(s * a.load * a.peak for a, s in mix),
        planned_rate=sum(s * a.rate * a.peak for a, s in mix),
        mean_load=load,
        mean_rate=rate,
        burst_seconds=max(
            sum(s * a.load * a.lead for a, s in mix) / load,
            sum(s * a.rate * a.lead for a, s in mix) / rate,
        ),
    )


def _floating_traffic(
    mix: Sequence[tuple[_Covered, float, float]], capacity: float, *, certified: bool
) -> SpeedAssignment:
    """The same under least requests, from each application's expected and highest share.

    A planner found its shares at the fleet's own traffic, so only what comes on top may divide
    otherwise. Shares without a certificate are anyone's guess.
    """
    planned = sum(app.load * share for app, share, _ in mix)
    shifts = [(most - share) * (1 - certified / app.growth) for app, share, most in mix]
    shifted = sum(app.load * shift for (app, _, _), shift in zip(mix, shifts, strict=True))
    room = max(0.0, _MOST_FLOATING * capacity - planned)
    part = min(1.0, room / shifted) if shifted else 0.0
    widened = []
    for (app, share, most), shift in zip(mix, shifts, strict=True):
        mean = share + part * shift
        widened.append((app._replace(peak=1 + (app.peak - 1) * most / mean), mean))
    traffic = _planned_traffic(widened)
    traffic.least_requests = True
    return traffic


def _speed_plan(server: Server, policy: Policy, addresses: Addresses) -> SpeedAssignment:
    ladder = policy.ladders.get(server.name, ())
    return SpeedAssignment(
        idle_speed=server.speed.min,
        busy_speed=max(ladder, default=policy.speeds.get(server.name, server.speed.min)),
        ladder=ladder,
        full_speed=server.speed.max,
        cores=server.usable_cores,
        switch_delay_seconds=server.switch_delay * addresses.time_scale,
    )


def _tightest_threshold(
    fleet: Fleet, server: Server, mix: Sequence[tuple[Application, float]]
) -> float:
    served = [app for app, share in mix if share > 0] or [app for app, _ in mix]
    objectives = [fleet.objective_of(server), *(application.slo for application in served)]
    thresholds = [objective.threshold for objective in objectives if objective]
    return min(thresholds) if thresholds else _longest_threshold(fleet)


def _longest_threshold(fleet: Fleet) -> float:
    objectives = [fleet.slo, *(s.slo for s in fleet.servers), *(a.slo for a in fleet.applications)]
    return max((o.threshold for o in objectives if o), default=_THRESHOLD_WITHOUT_OBJECTIVE)


def _seconds(objective: Objective | None, addresses: Addresses) -> float:
    return objective.threshold * addresses.time_scale if objective else 0.0


def _route(
    fleet: Fleet,
    application: Application,
    listener: Listener,
    hosts: Sequence[Server],
    policy: Policy,
    addresses: Addresses,
    drained: Collection[str],
) -> Route:
    shares, weights = policy.routing[application.name], policy.weights.get(application.name, {})
    route = Route(
        application=application.name,
        address=listener.address,
        port=listener.port,
        protocol=_PROTOCOLS[listener.protocol],
        threshold_seconds=_seconds(objective_shown(fleet, application, hosts), addresses),
    )
    for server in hosts:
        address, port = addresses.backend(server, application)
        (route.drained if server.name in drained else route.backends).add(
            server=server.name,
            address=address,
            port=port,
            share=shares.get(server.name, 0.0),
            weight=weights.get(server.name, 0),
            threshold_seconds=_seconds(fleet.objective_of(server), addresses),
        )
    index = {backend.server: position for position, backend in enumerate(route.backends)}
    route.sequence.extend(index[name] for name in policy.sequences.get(application.name, ()))
    return route
