"""The port of an emulated service, and the connections that it has accepted."""

from __future__ import annotations

import asyncio
import socket
from collections.abc import Callable
from contextlib import ExitStack
from typing import cast

from lowgear.emulation.host import protocol
from lowgear.emulation.sandbox import EmulationError

Admit = Callable[[protocol.Question, asyncio.Transport], None]


class Port:
    def __init__(self, number: int, admit: Admit) -> None:
        self._number, self.admit = number, admit
        self._server: asyncio.Server | None = None
        self.connections: set[asyncio.Transport] = set()
        self.is_open = False

    async def open(self) -> None:
        with ExitStack() as on_failure:
            listener = on_failure.enter_context(protocol.open_socket())
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            try:
                listener.bind((protocol.LOOPBACK, self._number))
            except OSError as error:
                raise EmulationError(
                    f"An emulated service cannot listen on port {self._number}: {error.strerror}. "
                    "Another program may have taken it. Run the emulation again."
                ) from error
            self.is_open = True
            self._server = await asyncio.get_running_loop().create_server(
                lambda: _Connection(self), sock=listener, backlog=socket.SOMAXCONN
            )
            on_failure.pop_all()

    def close(self) -> None:
        """New connections are refused, and those that it has are reset."""
        self.is_open = False
        if self._server:
            self._server.close()
        for connection in list(self.connections):
            connection.abort()


class _Connection(asyncio.Protocol):
    """Reads one request at a time. The peer closes; a health check does so without asking."""

    def __init__(self, port: Port) -> None:
        self._port = port
        self._received = b""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._port.connections.add(self._transport)
        if not self._port.is_open:  # it was accepted a moment before the port closed
            self._transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._port.connections.discard(self._transport)

    def data_received(self, data: bytes) -> None:
        head, complete, _ = (self._received + data).partition(protocol.END_OF_HEAD)
        self._received = b"" if complete else head
        if not complete and len(head) < protocol.MAX_MESSAGE:
            return
        try:
            question = protocol.decode_request(head)
        except ValueError:
            self._transport.abort()
        else:
            self._port.admit(question, self._transport)
