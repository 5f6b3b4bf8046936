"""Carry bytes between a client and its back end, for the loopback router.

Plain sockets on the event loop's selector: a task and two transports for each short connection
would cost several times as much, and the emulation measures latency through this code.
"""

from __future__ import annotations

import asyncio
import contextlib
import errno
import socket
import time
from collections.abc import Callable

from lowgear_agent.balancer.routes import Endpoint
from lowgear_agent.balancer.sockets import is_connected, reset

CHUNK = 65536


class TcpRelay:
    """One connection. A half-close is passed on, and an error on one side resets the other."""

    def __init__(
        self, client: socket.socket, backend: Endpoint, on_end: Callable[[TcpRelay], None]
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._client = client
        self.backend = backend
        self._server = backend.new_socket()
        self._address = backend.socket_address
        self._on_end = on_end
        self._reading: set[socket.socket] = set()
        self._writing: set[socket.socket] = set()
        self._open_directions = 2

    def start(self) -> None:
        self._server.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._server.connect_ex(self._address) not in (0, errno.EINPROGRESS):
            self.abort()
        elif is_connected(self._server):
            self._connected()
        else:
            self._when_writable(self._server, self._connected)

    def abort(self) -> None:
        for sock in (self._client, self._server):
            self._stop_reading(sock)
            self._stop_writing(sock)
            reset(sock)
        self._on_end(self)

    def _connected(self) -> None:
        """A refusal ends up here too, and shows as an error at the first read or write."""
        self._stop_writing(self._server)
        self._start_reading(self._server, self._client)
        self._start_reading(self._client, self._server)
        self._read(self._client, self._server)  # the request is usually here already

    def _read(self, source: socket.socket, sink: socket.socket) -> None:
        try:
            data = source.recv(CHUNK)
        except BlockingIOError:
            return
        except OSError:
            self.abort()
            return
        if data:
            self._write(data, source, sink)
        else:
            self._end_direction(source, sink)

    def _write(self, data: bytes, source: socket.socket, sink: socket.socket) -> None:
        try:
            sent = sink.send(data)
        except BlockingIOError:
            sent = 0
        except OSError:
            self.abort()
            return
        if sent < len(data):
            self._stop_reading(source)
            self._when_writable(sink, lambda: self._write(data[sent:], source, sink))
        elif sink in self._writing:
            self._stop_writing(sink)
            self._start_reading(source, sink)

    def _end_direction(self, source: socket.socket, sink: socket.socket) -> None:
        self._stop_reading(source)
        self._open_directions -= 1
        if self._open_directions:
            with contextlib.suppress(OSError):  # the other direction will meet the same error
                sink.shutdown(socket.SHUT_WR)
        else:
            source.close()
            sink.close()
            self._on_end(self)

    def _start_reading(self, source: socket.socket, sink: socket.socket) -> None:
        self._reading.add(source)
        self._loop.add_reader(source.fileno(), self._read, source, sink)

    def _stop_reading(self, sock: socket.socket) -> None:
        if sock in self._reading:
            self._reading.remove(sock)
            self._loop.remove_reader(sock.fileno())

    def _when_writable(self, sock: socket.socket, callback: Callable[[], None]) -> None:
        self._writing.add(sock)
        self._loop.add_writer(sock.fileno(), callback)

    def _stop_writing(self, sock: socket.socket) -> None:
        if sock in self._writing:
            self._writing.remove(sock)
            self._loop.remove_writer(sock.fileno())


class UdpRelay:
    """The datagrams of one client address, which all go to one back end. Errors drop them."""

    def __init__(self, backend: Endpoint, reply: Callable[[bytes], object]) -> None:
        self.backend = backend
        self._server = backend.new_socket()
        self._server.connect_ex(backend.socket_address)
        self._reply = reply
        self.last_used = time.monotonic()
        asyncio.get_running_loop().add_reader(self._server.fileno(), self._read)

    def send(self, data: bytes) -> None:
        self.last_used = time.monotonic()
        with contextlib.suppress(OSError):
            self._server.send(data)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._server.fileno())
        self._server.close()

    def _read(self) -> None:
        self.last_used = time.monotonic()
        with contextlib.suppress(OSError):
            self._reply(self._server.recv(CHUNK))
