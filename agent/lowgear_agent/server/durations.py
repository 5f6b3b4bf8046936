"""The socket on which a service tells how long its requests took.

It is read on the event loop, and not by the speed loop, so a batch never stands before a count.
"""

from __future__ import annotations

import asyncio
import logging
import math
import re
import socket
import time
from contextlib import suppress
from pathlib import Path

from lowgear_agent.client import DURATIONS_SUFFIX
from lowgear_agent.errors import AgentError
from lowgear_agent.server.activity.access import bind_private
from lowgear_agent.server.late_tally import MAX_APPLICATIONS, LateTally

log = logging.getLogger(__name__)

MAX_BATCH_BYTES = 4096
MAX_NAME_BYTES = 800  # the 200 characters that a fleet file allows
SHOWN_SECONDS = 10.0
MOST_AT_ONCE = 64  # a flood must leave the event loop time for its other work

_SECONDS = re.compile(rb"\d+(?:\.\d*)?(?:[eE][-+]?\d+)?")


def parse_durations(datagram: bytes) -> tuple[str, list[float]] | None:
    """The application and seconds in `SECONDS[,SECONDS...] [APPLICATION]`, or None."""
    numbers, _, name = datagram.strip().partition(b" ")
    words = numbers.split(b",")
    if len(datagram) > MAX_BATCH_BYTES or len(name) > MAX_NAME_BYTES:
        return None
    try:
        application = name.strip().decode()
    except UnicodeDecodeError:
        return None
    if not (application.isprintable() and all(map(_SECONDS.fullmatch, words))):
        return None
    return application, list(map(float, words))


class DurationListener:
    def __init__(self, tally: LateTally, activity_socket: Path, group: str | None) -> None:
        self._tally = tally
        self._path = Path(f"{activity_socket}{DURATIONS_SUFFIX}")
        self._group = group
        self._socket: socket.socket | None = None
        self._trouble: str | None = None
        self._shown_until = math.inf
        self._left_out = 0  # datagrams, since the trouble began

    def start(self) -> None:
        """Speeds can be set without durations, so a failure here is only a warning."""
        try:
            self._socket = bind_private(self._path, self._group)
        except AgentError as error:
            self._trouble = f"The service's latency is unknown. {error}"
            return
        self._socket.setblocking(False)
        asyncio.get_running_loop().add_reader(self._socket, self._read, self._socket)

    def stop(self) -> None:
        if self._socket:
            asyncio.get_running_loop().remove_reader(self._socket)
            self._path.unlink(missing_ok=True)
            self._socket.close()

    def warning(self, now: float) -> str | None:
        if self._trouble and now > self._shown_until:
            log.info("Datagrams to %s that were left out: %d", self._path, self._left_out)
            self._trouble, self._left_out = None, 0
        return self._trouble

    def _read(self, listener: socket.socket) -> None:
        with suppress(BlockingIOError):
            for _ in range(MOST_AT_ONCE):
                self._receive(listener.recv(MAX_BATCH_BYTES + 1))

    def _receive(self, datagram: bytes) -> None:
        if (parsed := parse_durations(datagram)) is None:
            self._leave_out(
                f"A service sent {datagram[:40]!r} to {self._path}, where `SECONDS[,SECONDS...] "
                f"[APPLICATION]` of up to {MAX_BATCH_BYTES} bytes is expected. It was left out."
            )
        elif not self._tally.add(*parsed):
            self._leave_out(
                f"Services have named over {MAX_APPLICATIONS} applications on {self._path}, so "
                f"{parsed[0][:40]!r} is left out. Send only the fleet file's names, and restart "
                "the agent."
            )

    def _leave_out(self, reason: str) -> None:
        # Keep the first wording, or a sender that keeps at it would flood the log.
        self._trouble = self._trouble or reason
        self._shown_until = time.monotonic() + SHOWN_SECONDS
        self._left_out += 1
