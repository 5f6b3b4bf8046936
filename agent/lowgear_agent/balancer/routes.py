"""Routes as the routers see them: checked, immutable, and with addresses that cannot be text."""

from __future__ import annotations

import socket
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from ipaddress import IPv4Address, IPv6Address
from typing import Literal, NamedTuple

Transport = Literal["tcp", "udp"]


class Placement(NamedTuple):
    """One application on one server: what connections are counted by."""

    application: str
    server: str


class Endpoint(NamedTuple):
    address: IPv4Address | IPv6Address
    port: int
    transport: Transport
    name: Placement | None = None  # in place of the address, where only the router knows that

    @classmethod
    def named(cls, application: str, server: str, transport: Transport = "tcp") -> Endpoint:
        """A listener is named by its application alone."""
        return cls(IPv4Address(0), 0, transport, Placement(application, server))

    def __str__(self) -> str:
        if self.name:
            return "/".join(self.name)
        host = f"[{self.address}]" if self.address.version == 6 else self.address
        return f"{host}:{self.port}/{self.transport}"

    @property
    def family(self) -> socket.AddressFamily:
        return socket.AF_INET6 if self.address.version == 6 else socket.AF_INET

    @property
    def socket_address(self) -> tuple[str, int]:
        return str(self.address), self.port

    def new_socket(self) -> socket.socket:
        """A non-blocking socket that could bind or connect to this endpoint."""
        kind = socket.SOCK_STREAM if self.transport == "tcp" else socket.SOCK_DGRAM
        sock = socket.socket(self.family, kind)
        sock.setblocking(False)
        return sock


@dataclass(frozen=True)
class Backend:
    server: str
    endpoint: Endpoint
    share: float
    weight: int = 0  # under least requests, where the share is only what should come of it
    threshold: float = 0.0  # in seconds, of the server's objective; 0 for none

    @property
    def is_standby(self) -> bool:
        return not (self.share or self.weight)


@dataclass(frozen=True)
class Route:
    application: str
    listener: Endpoint
    backends: tuple[Backend, ...]
    sequence: tuple[int, ...] = ()  # indexes into backends, taken in order instead of at random
    drained: tuple[Backend, ...] = ()  # not among `backends`, so nothing can fall back on them
    threshold: float = 0.0  # in seconds, of the application's objective; 0 for none

    @cached_property
    def by_least_requests(self) -> bool:
        return any(backend.weight for backend in self.backends)

    def placement(self, backend: Backend) -> Placement:
        return Placement(self.application, backend.server)


def endpoints_of(routes: Iterable[Route]) -> frozenset[Endpoint]:
    return frozenset(backend.endpoint for route in routes for backend in route.backends)


def drained_of(routes: Iterable[Route]) -> frozenset[Endpoint]:
    return frozenset(backend.endpoint for route in routes for backend in route.drained)
