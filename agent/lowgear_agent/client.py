"""Tell the Lowgear agent how many requests this process holds.

    app = AsgiMiddleware(app)        # or WsgiMiddleware(app)

    requests = RequestCounter()      # or, anywhere else:
    with requests:
        handle(request)

It needs only the standard library, so this file can be copied into a service. It never blocks
and never raises for want of an agent.
"""

from __future__ import annotations

import errno
import logging
import os
import socket
import threading
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from typing import Any

log = logging.getLogger(__name__)

DEFAULT_SOCKET = "/run/lowgear/activity.sock"
REPEAT_SECONDS = 0.9
RETRY_SECONDS = 0.005  # when the agent's queue was full


class RequestCounter:
    """A context manager around each request. Safe to share among threads, and across a fork."""

    _changed: threading.Condition

    def __init__(self, path: str | os.PathLike[str] | None = None) -> None:
        self._path = os.fspath(path or os.environ.get("LOWGEAR_SOCKET", DEFAULT_SOCKET))
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        self._closed = self._complained = False
        self._begin()
        _counters.add(self)

    def __enter__(self) -> None:
        self._add(1)

    def __exit__(self, *_: object) -> None:
        self._add(-1)

    def close(self) -> None:
        """Stop reporting. A process need not call this before it exits."""
        _counters.discard(self)
        with self._changed:
            self._count = 0
            self._send()
            self._closed = True
            self._socket.close()
            self._changed.notify()

    def _begin(self) -> None:
        """Become a sender. A forked child is a new one, and has none of its parent's threads."""
        self._count = 0
        self._sender = f"{os.getpid()}-{os.urandom(4).hex()}".encode()  # containers share pids
        self._changed = threading.Condition()
        threading.Thread(target=self._repeat, name="lowgear-client", daemon=True).start()

    def _add(self, change: int) -> None:
        with self._changed:  # sending under the lock keeps the counts in order
            self._count = max(0, self._count + change)
            if not self._send():
                self._changed.notify()

    def _repeat(self) -> None:
        with self._changed:
            while not self._closed:
                self._changed.wait(REPEAT_SECONDS if self._send() else RETRY_SECONDS)

    def _send(self) -> bool:
        """False if it is worth trying again at once."""
        try:
            self._socket.sendto(b"%d %s" % (self._count, self._sender), self._path)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.ENOBUFS):
                return False
            if not (self._complained or self._closed):
                self._complained = True
                log.warning("Cannot reach the Lowgear agent at %s: %s", self._path, error)
        else:
            self._complained = False
        return True


_counters: set[RequestCounter] = set()


def _after_fork() -> None:
    for counter in _counters:
        counter._begin()


os.register_at_fork(after_in_child=_after_fork)


class AsgiMiddleware:
    """Counts HTTP requests. A WebSocket is a connection, not a request, and is not counted."""

    def __init__(
        self, app: Callable[..., Awaitable[None]], counter: RequestCounter | None = None
    ) -> None:
        self._app = app
        self._counter = counter or RequestCounter()

    async def __call__(self, scope: Mapping[str, Any], receive: object, send: object) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        with self._counter:
            return await self._app(scope, receive, send)


class WsgiMiddleware:
    """Counts a request until the server closes its body, which may be computed as it is sent."""

    def __init__(
        self, app: Callable[..., Iterable[bytes]], counter: RequestCounter | None = None
    ) -> None:
        self._app = app
        self._counter = counter or RequestCounter()

    def __call__(self, environ: Mapping[str, Any], start_response: object) -> Iterable[bytes]:
        with ExitStack() as request:
            request.enter_context(self._counter)
            body = self._app(environ, start_response)
            if hasattr(body, "close"):
                request.callback(body.close)
            return _Body(body, request.pop_all().close)


class _Body:
    def __init__(self, chunks: Iterable[bytes], close: Callable[[], None]) -> None:
        self._chunks = chunks
        self.close = close

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._chunks)
