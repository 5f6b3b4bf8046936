"""A router inside the agent, for the emulation: it needs no privilege and nothing Linux-only.

Like the kernel's routers it picks once for each connection and never tries a second back end.
Under least requests, a connection counts as one open request until both sides have closed it.
"""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import random
import socket
import time
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence

from lowgear_agent.balancer.least_requests import OpenRequests
from lowgear_agent.balancer.routers.relay import CHUNK, TcpRelay, UdpRelay
from lowgear_agent.balancer.routes import Backend, Endpoint, Placement, Route
from lowgear_agent.balancer.sockets import reset
from lowgear_agent.errors import AgentError, Rejected

_UDP_IDLE_SECONDS = 30.0


class LoopbackRouter:
    counts_requests = True

    def __init__(self) -> None:
        self._listeners: dict[Endpoint, _Listener] = {}
        self._relays: set[TcpRelay] = set()  # they outlive their listener
        self._counts: Counter[Placement] = Counter()
        self._open = OpenRequests()

    async def start(self) -> None:
        """Nothing to check: any host has a loopback interface."""

    def check(self, routes: Sequence[Route]) -> None:
        for route in routes:
            for endpoint in (route.listener, *(backend.endpoint for backend in route.backends)):
                if not endpoint.address.is_loopback:
                    raise Rejected(
                        f"Application {route.application!r}: the loopback router cannot reach "
                        f"{endpoint}; use --router nftables or ipvs for real addresses"
                    )

    async def apply(self, routes: Sequence[Route]) -> None:
        new = [route for route in routes if route.listener not in self._listeners]
        with contextlib.ExitStack() as undo:
            sockets = [undo.enter_context(_bind(route)) for route in new]
            undo.pop_all()
        for route, sock in zip(new, sockets, strict=True):
            self._listeners[route.listener] = _Listener(
                sock, route, self._counts, self._open, self._relays
            )
        for route in routes:
            self._listeners[route.listener].follow(route)
        for endpoint in self._listeners.keys() - {route.listener for route in routes}:
            self._listeners.pop(endpoint).close()

    async def maintain(self) -> list[str]:
        return [warning for listener in self._listeners.values() for warning in listener.tidy()]

    async def connections(self) -> Mapping[Placement, int]:
        return dict(self._counts)

    def present(self) -> Mapping[Placement, int]:
        routes = (each.route for at, each in self._listeners.items() if at.transport == "tcp")
        placements = (route.placement(backend) for route in routes for backend in route.backends)
        return {placement: self._open.count(placement) for placement in placements}

    async def still_open(self, backends: Collection[Endpoint]) -> Mapping[Endpoint, int]:
        flows = (flow for listener in self._listeners.values() for flow in listener.flows)
        return Counter([*(r.backend for r in self._relays), *(flow.backend for flow in flows)])

    async def close(self) -> None:
        await self.apply([])
        for relay in list(self._relays):
            relay.abort()


def _bind(route: Route) -> socket.socket:
    listener = route.listener
    try:
        with contextlib.ExitStack() as undo:
            sock = undo.enter_context(listener.new_socket())
            if listener.transport == "tcp":
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # accept() passes it on
            sock.bind(listener.socket_address)
            if listener.transport == "tcp":
                sock.listen(socket.SOMAXCONN)
            undo.pop_all()
    except OSError as error:
        raise AgentError(
            f"Application {route.application!r}: cannot listen on {listener}: {error.strerror}"
        ) from error
    return sock


def _picks(route: Route, open_requests: OpenRequests) -> Iterator[Backend]:
    while route.by_least_requests:
        yield open_requests.least(route)
    if route.sequence:
        yield from itertools.cycle(route.backends[index] for index in route.sequence)
    weighted = [backend for backend in route.backends if backend.share > 0]
    bounds = list(itertools.accumulate(backend.share for backend in weighted))
    while True:
        yield from random.choices(weighted, cum_weights=bounds, k=64)


class _Listener:
    def __init__(
        self,
        sock: socket.socket,
        route: Route,
        counts: Counter[Placement],
        open_requests: OpenRequests,
        relays: set[TcpRelay],
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._socket = sock
        self._route = route
        self._picks = _picks(route, open_requests)
        self._open = open_requests
        self._counts = counts
        self._relays = relays
        self._flows: dict[tuple[str, int], UdpRelay] = {}
        self._stalled_by: OSError | None = None
        self._listen()

    @property
    def route(self) -> Route:
        return self._route

    @property
    def flows(self) -> Collection[UdpRelay]:
        return self._flows.values()

    def follow(self, route: Route) -> None:
        if route != self._route:  # otherwise a sequence keeps its place
            self._route, self._picks = route, _picks(route, self._open)

    def tidy(self) -> list[str]:
        """Forget idle UDP clients, and listen again after running out of sockets."""
        oldest = time.monotonic() - _UDP_IDLE_SECONDS
        for client in [c for c, flow in self._flows.items() if flow.last_used < oldest]:
            self._flows.pop(client).close()
        error, self._stalled_by = self._stalled_by, None
        if error is None:
            return []
        self._listen()
        return [f"{self._route.listener} stopped taking connections for a moment: {error.strerror}"]

    def close(self) -> None:
        self._loop.remove_reader(self._socket.fileno())
        self._socket.close()
        for flow in self._flows.values():
            flow.close()

    def _listen(self) -> None:
        self._loop.add_reader(self._socket.fileno(), self._on_readable)

    def _on_readable(self) -> None:
        try:
            if self._route.listener.transport == "tcp":
                self._accept()
            else:
                self._forward_datagram()
        except (BlockingIOError, ConnectionError):
            pass  # the client has gone already
        except OSError as error:
            # Out of sockets. The listener stays readable, so trying again at once would spin.
            self._stalled_by = error
            self._loop.remove_reader(self._socket.fileno())

    def _accept(self) -> None:
        client, _ = self._socket.accept()
        placement, endpoint = self._pick()

        def on_end(ended: TcpRelay) -> None:
            self._relays.remove(ended)
            self._open.end(placement)

        try:
            client.setblocking(False)
            relay = TcpRelay(client, endpoint, on_end)
        except OSError:
            reset(client)
            raise
        self._relays.add(relay)
        self._open.begin(placement)
        relay.start()

    def _forward_datagram(self) -> None:
        data, client = self._socket.recvfrom(CHUNK)
        if client not in self._flows:
            _, endpoint = self._pick()
            self._flows[client] = UdpRelay(
                endpoint, lambda answer: self._socket.sendto(answer, client)
            )
        self._flows[client].send(data)

    def _pick(self) -> tuple[Placement, Endpoint]:
        backend = next(self._picks)
        placement = self._route.placement(backend)
        self._counts[placement] += 1
        return placement, backend.endpoint
