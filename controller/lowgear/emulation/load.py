"""The open-loop load generator: each request leaves at its time, whatever became of the others."""

from __future__ import annotations

import asyncio
import os
import random
import socket
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import NamedTuple

from lowgear.emulation.clock import PATIENCE, Clock
from lowgear.emulation.host import protocol
from lowgear.fleet.model import Fleet
from lowgear.simulation.traffic.sources import request_stream


class Request(NamedTuple):
    number: int
    time: float
    work: float
    application: str


class Response(NamedTuple):
    """How a request ended, as its client saw it."""

    request: Request
    latency: float  # from when it was due, so that a late start counts too
    server: str | None  # None if it failed
    failure: str = ""


class _Call(NamedTuple):
    port: int
    task: asyncio.Task[None]


def requests_of(fleet: Fleet, seed: int, start: float) -> Iterator[Request]:
    """The endless requests that the simulator uses for this seed, from the time `start`."""
    names = [application.name for application in fleet.applications]
    rows = (row for block in request_stream(fleet, seed) for row in zip(*block, strict=True))
    for number, (time, work, application) in enumerate(rows):
        yield Request(number, start + float(time), float(work), names[application])


class LoadGenerator:
    """Sends each request to one of its application's balancers at random.

    A balancer counts a request as open until its reply has passed, or its client has closed. So a
    new request first lets the replies that are on their way through its balancer arrive: scaled
    time would magnify their millisecond, and least requests would take idle servers for busy ones.
    """

    def __init__(
        self,
        requests: Iterator[Request],
        ports: Mapping[str, Sequence[int]],
        clock: Clock,
        record: Callable[[Response], None],
        timeout: float,
        keep_alive: bool = False,
    ) -> None:
        self._requests = requests
        self._next = next(requests, None)
        self._ports = ports
        self._clock = clock
        self._record = record
        self._timeout = timeout  # real seconds
        self._clients = _Clients(protocol.MAX_IDLE if keep_alive else 0)
        self._random = random.Random(0)
        self._unanswered: dict[int, _Call] = {}  # by the number of the request

    @property
    def sending(self) -> bool:
        return self._next is not None

    @property
    def unanswered(self) -> int:
        return len(self._unanswered)

    def step(self, now: float) -> None:
        while self._next and self._next.time <= now:
            self._send(self._next)
            self._next = next(self._requests, None)

    def stop(self) -> None:
        """Send no more. Requests that are under way carry on."""
        self._next = None

    def close(self) -> None:
        self._clients.close()

    def _send(self, request: Request) -> None:
        if self.unanswered >= protocol.MAX_UNANSWERED:
            self._record(Response(request, 0.0, None, "too many requests were unanswered"))
            return
        self._clock.depart(request.number)
        port = self._random.choice(self._ports[request.application])
        ending = map(self._unanswered.get, self._clock.replies_in_transit())
        ahead = [call.task for call in ending if call and call.port == port]
        task = asyncio.create_task(self._follow(request, port, ahead))
        self._unanswered[request.number] = _Call(port, task)
        task.add_done_callback(lambda _: self._unanswered.pop(request.number))

    async def _follow(self, request: Request, port: int, ahead: list[asyncio.Task[None]]) -> None:
        server, failure = None, ""
        try:
            async with asyncio.timeout(self._timeout):
                if ahead:
                    await asyncio.wait(ahead, timeout=PATIENCE)
                server = await self._clients.ask(port, request)
        except TimeoutError:
            failure = f"no answer in {self._timeout:.0f} s"
        except OSError as error:
            failure = os.strerror(error.errno).lower() if error.errno else str(error)
        latency = self._clock.now() - request.time
        self._clock.arrive(request.number)
        self._record(Response(request, latency, server, failure))


class _Clients:
    """A request takes a connection that is idle, or else opens one, so none waits for another."""

    def __init__(self, most_idle: int) -> None:
        self._most_idle = most_idle  # to each port
        self._idle = defaultdict[int, list[socket.socket]](list)

    async def ask(self, port: int, request: Request) -> str:
        idle = self._idle[port]
        is_new = not idle
        with ExitStack() as closing:
            connection = closing.enter_context(protocol.open_socket() if is_new else idle.pop())
            if is_new:
                await asyncio.get_running_loop().sock_connect(connection, (protocol.LOOPBACK, port))
            server = await _exchange(connection, request)
            if len(idle) < self._most_idle:
                closing.pop_all()
                idle.append(connection)
        return server

    def close(self) -> None:
        self._most_idle = 0
        for idle in self._idle.values():
            while idle:
                idle.pop().close()


async def _exchange(connection: socket.socket, request: Request) -> str:
    loop = asyncio.get_running_loop()
    message = protocol.encode_request(request.number, request.work, request.application)
    await loop.sock_sendall(connection, message)
    reply = b""
    while (server := protocol.decode_reply(reply)) is None:
        received = await loop.sock_recv(connection, protocol.MAX_MESSAGE)
        if not received:
            raise ConnectionError("connection closed without an answer")
        reply += received
    return server
