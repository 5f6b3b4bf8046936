"""Turn an assignment from the network into routes, or reject it with the reason."""

from __future__ import annotations

import ipaddress
import math
from collections import Counter
from collections.abc import Hashable, Iterable
from typing import TypeVar

from lowgear_agent.balancer.routes import Backend, Endpoint, Route, Transport
from lowgear_agent.errors import Rejected
from lowgear_proto.v1 import agent_pb2 as pb

MAX_SEQUENCE = 100_000
MAX_WEIGHT = 256
_SUM_TOLERANCE = 1e-3
_TRANSPORTS: dict[int, Transport] = {pb.PROTOCOL_TCP: "tcp", pb.PROTOCOL_UDP: "udp"}

_Item = TypeVar("_Item", bound=Hashable)


def read_routes(assignment: pb.Assignment, *, by_name: bool = False) -> tuple[Route, ...]:
    """With `by_name`, the router knows the addresses, and those in the assignment are ignored."""
    if assignment.WhichOneof("kind") != "routing":
        raise Rejected(
            "This agent is a balancer, and the assignment holds no routes; "
            "check its --name and --role against the fleet file"
        )
    routes = tuple(_read_route(route, by_name) for route in assignment.routing.routes)
    if (name := _repeated(route.application for route in routes)) is not None:
        raise Rejected(f"Application {name!r} has two routes")
    if listener := _repeated(route.listener for route in routes):
        raise Rejected(f"Two applications listen on {listener}; give each its own address or port")
    _refuse_loops(routes)
    return routes


def read_probed(route: pb.Route, backend: pb.Backend, *, by_name: bool = False) -> Route:
    """One back end of a probe, as a route that a router can check.

    A probe need not name a listener, so the back end stands in for it.
    """
    place = f"Application {route.application!r}"
    transport = _read_transport(route, place)
    if by_name:
        endpoint = Endpoint.named(route.application, backend.server, transport)
    else:
        endpoint = _read_endpoint(backend, transport, f"{place}, server {backend.server!r}")
    return Route(route.application, endpoint, (Backend(backend.server, endpoint, 1.0),))


def _read_transport(message: pb.Route, place: str) -> Transport:
    if message.protocol not in _TRANSPORTS:
        raise Rejected(f"{place}: the protocol must be TCP or UDP")
    return _TRANSPORTS[message.protocol]


def _read_route(message: pb.Route, by_name: bool) -> Route:
    place = f"Application {message.application!r}"
    transport = _read_transport(message, place)
    if by_name:
        listener = Endpoint.named(message.application, "", transport)
    else:
        listener = _read_endpoint(message, transport, place)
    backends = tuple(_read_backend(backend, listener, place) for backend in message.backends)
    drained = tuple(_read_backend(backend, listener, place) for backend in message.drained)
    if (name := _repeated(backend.server for backend in backends + drained)) is not None:
        raise Rejected(f"{place}: server {name!r} is listed twice")
    total = math.fsum(backend.share for backend in backends)
    if abs(total - 1) > _SUM_TOLERANCE:
        raise Rejected(f"{place}: the shares add up to {total:g}, not 1")
    sequence = tuple(message.sequence)
    _check_sequence(sequence, backends, place)
    threshold = _read_threshold(message, place)
    route = Route(message.application, listener, backends, sequence, drained, threshold)
    if route.by_least_requests:
        _check_weights(route, place)
    return route


def _read_backend(message: pb.Backend, listener: Endpoint, route_place: str) -> Backend:
    place = f"{route_place}, server {message.server!r}"
    if listener.name:
        endpoint = Endpoint.named(listener.name.application, message.server, listener.transport)
    else:
        endpoint = _read_endpoint(message, listener.transport, place)
    if endpoint.family != listener.family:
        raise Rejected(
            f"{place}: {endpoint.address} cannot serve {listener.address}; "
            "give both IPv4 addresses or both IPv6 addresses"
        )
    if not 0 <= message.share <= 1 + _SUM_TOLERANCE:
        raise Rejected(f"{place}: the share {message.share:g} is not between 0 and 1")
    if message.weight > MAX_WEIGHT:
        raise Rejected(f"{place}: the weight {message.weight} is above {MAX_WEIGHT}")
    threshold = _read_threshold(message, place)
    return Backend(message.server, endpoint, message.share, message.weight, threshold)


def _read_threshold(message: pb.Route | pb.Backend, place: str) -> float:
    if not 0 <= message.threshold_seconds < math.inf:
        raise Rejected(f"{place}: {message.threshold_seconds:g} s cannot be a threshold")
    return message.threshold_seconds


def _read_endpoint(message: pb.Route | pb.Backend, transport: Transport, place: str) -> Endpoint:
    try:
        address = ipaddress.ip_address(message.address)
    except ValueError:
        raise Rejected(f"{place}: {message.address!r} is not an IP address") from None
    # Python takes nearly any text as the zone of an IPv6 address.
    if isinstance(address, ipaddress.IPv6Address) and (address.scope_id or address.ipv4_mapped):
        raise Rejected(f"{place}: write {message.address!r} as a plain IPv4 or IPv6 address")
    if address.is_unspecified or address.is_multicast:
        raise Rejected(f"{place}: {address} is not the address of one host; name one")
    if not 1 <= message.port <= 65535:
        raise Rejected(f"{place}: port {message.port} is not between 1 and 65535")
    return Endpoint(address, message.port, transport)


def _check_sequence(sequence: tuple[int, ...], backends: tuple[Backend, ...], place: str) -> None:
    if len(sequence) > MAX_SEQUENCE:
        raise Rejected(f"{place}: the sequence has more than {MAX_SEQUENCE:,} entries")
    for index in set(sequence):
        if index >= len(backends):
            raise Rejected(f"{place}: the sequence names back end {index} of {len(backends)}")
        if backends[index].share == 0:
            raise Rejected(
                f"{place}: the sequence names {backends[index].server!r}, which has no share"
            )


def _check_weights(route: Route, place: str) -> None:
    if route.sequence:
        raise Rejected(f"{place}: the route has both weights and a sequence")
    if route.listener.transport == "udp":
        raise Rejected(f"{place}: least requests needs TCP, as nothing shows a UDP request's end")
    for backend in route.backends:
        if backend.share and not backend.weight:
            raise Rejected(f"{place}: server {backend.server!r} has a share, but no weight")


def _refuse_loops(routes: tuple[Route, ...]) -> None:
    listeners = {route.listener for route in routes}
    for route in routes:
        for backend in route.backends:
            if backend.endpoint in listeners:
                raise Rejected(
                    f"Application {route.application!r}, server {backend.server!r}: the balancer "
                    f"itself listens on {backend.endpoint}; give the server another address or port"
                )


def _repeated(items: Iterable[_Item]) -> _Item | None:
    return next((item for item, count in Counter(items).items() if count > 1), None)
