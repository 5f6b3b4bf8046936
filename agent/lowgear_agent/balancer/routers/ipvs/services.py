"""Which IPVS services to add, change and remove. No I/O."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Set
from dataclasses import dataclass, field, replace
from ipaddress import IPv4Address, IPv6Address
from typing import Literal, NamedTuple

from lowgear_agent.balancer.routes import Endpoint
from lowgear_agent.errors import AgentError


@dataclass(frozen=True)
class Destination:
    address: IPv4Address | IPv6Address
    port: int
    forwarding: str  # "nat", "direct", or what someone else made of it
    weight: int
    connections: int = field(default=0, compare=False)  # half-closed ones and UDP flows too
    established: int = field(default=0, compare=False)  # TCP only


class Service(NamedTuple):
    mark: int
    ip_version: int


@dataclass(frozen=True)
class Listing:
    ours: Mapping[Service, Collection[Destination]]
    marks_in_use: Set[int]  # by anyone


class IpvsChange(NamedTuple):
    action: Literal["create", "change", "delete"]
    service: Service
    destination: Destination | None = None


@dataclass(frozen=True)
class ServicePlan:
    marks: Mapping[Endpoint, int]
    prepare: list[IpvsChange]  # before the rules set these marks
    retire: list[IpvsChange]  # once they set no others


def plan_services(
    endpoints: Collection[Endpoint], listing: Listing, forwarding: str, allowed: range
) -> ServicePlan:
    """Reuse a service that leads to the right place, so that its connections carry on."""
    existing = {
        (only.address, only.port): (service, only)
        for service, destinations in listing.ours.items()
        if len(destinations) == 1 and service.mark in allowed
        for only in destinations
    }
    free = (mark for mark in allowed if mark not in listing.marks_in_use)
    marks, prepare = {}, []
    for endpoint in endpoints:
        place = (endpoint.address, endpoint.port)  # a fwmark service carries both TCP and UDP
        wanted = Destination(*place, forwarding, weight=1)
        if place not in existing:
            service = Service(_next_mark(free, allowed), endpoint.address.version)
            prepare.append(IpvsChange("create", service, wanted))
        else:
            service, found = existing[place]
            if found != wanted:
                prepare.append(IpvsChange("change", service, wanted))
        existing[place] = (service, wanted)
        marks[endpoint] = service.mark
    return ServicePlan(marks, prepare, list(_retire(listing, set(marks.values()))))


def _retire(listing: Listing, in_use: Set[int]) -> Iterator[IpvsChange]:
    """Weight 0 keeps established connections, while deleting their destination stalls them."""
    for service, destinations in listing.ours.items():
        if service.mark in in_use:
            continue
        if not any(found.weight or found.connections for found in destinations):
            yield IpvsChange("delete", service)
        for found in destinations:
            if found.weight:
                yield IpvsChange("change", service, replace(found, weight=0))


def _next_mark(free: Iterator[int], allowed: range) -> int:
    if (mark := next(free, None)) is None:
        raise AgentError(
            f"All {len(allowed):,} packet marks from {allowed[0]:#x} are in use; "
            "spread the applications over more balancers"
        )
    return mark
