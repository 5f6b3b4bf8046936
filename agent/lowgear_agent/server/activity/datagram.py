"""The speed loop for a service that reports its requests on a Unix socket."""

from __future__ import annotations

import socket
import struct
import time
from contextlib import suppress
from pathlib import Path

from lowgear_agent.host.cpufreq.batching import QUEUED_SECONDS
from lowgear_agent.host.cpufreq.speed_control import SpeedControl
from lowgear_agent.server.activity.access import bind_private
from lowgear_agent.server.activity.senders import MAX_DATAGRAM_BYTES, SILENCE_SECONDS, Senders
from lowgear_agent.server.activity.watcher import Watcher

SWEEP_SECONDS = 0.5
LONGEST_WAIT = struct.pack("ll", 1, 0)  # a timeval; Python's own time-out costs a poll each time
BATCH = 256


class DatagramWatcher(Watcher):
    def __init__(self, control: SpeedControl, path: Path, group: str | None) -> None:
        self._socket = bind_private(path, group)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, LONGEST_WAIT)
        super().__init__(control)
        self._path = path
        self._senders = Senders()
        self._started = time.monotonic()

    def stop(self) -> None:
        self._stopping = True
        with suppress(OSError):  # without this nudge it stops when its wait runs out
            self._socket.sendto(b"", socket.MSG_DONTWAIT, str(self._path))
        super().stop()
        self._path.unlink(missing_ok=True)
        self._socket.close()

    def doubt(self) -> str | None:
        if (unreadable := self._senders.unreadable) is not None:
            return (
                f"A service sent {unreadable[:40]!r} to {self._path}, "
                "where `COUNT` or `COUNT SENDER` is expected."
            )
        if self._control.count is None and time.monotonic() > self._started + SILENCE_SECONDS:
            return f"No service is reporting its requests to {self._path}."
        return None

    def _watch(self) -> None:
        senders, receive, follow = self._senders, self._socket.recv, self._control.follow_count
        next_sweep = 0.0
        while not self._stopping:
            asked = time.monotonic()
            try:
                datagram = receive(MAX_DATAGRAM_BYTES + 1)
            except BlockingIOError:
                now, arrivals = time.monotonic(), 0
            else:
                now = time.monotonic()
                arrivals = senders.receive(datagram, now)
            if now - asked < QUEUED_SECONDS or now >= next_sweep:
                arrivals += self._catch_up(now)
            if now >= next_sweep:
                senders.expire(now)
                next_sweep = now + SWEEP_SECONDS
            if not self._stopping:
                follow(senders.count, arrivals)
            if arrivals and self.on_next_request:
                self._announce_request()

    def _catch_up(self, now: float) -> int:
        """Let queued datagrams share one write, for they may come faster than cpufreq goes."""
        arrivals = 0
        with suppress(BlockingIOError):
            for _ in range(BATCH):
                datagram = self._socket.recv(MAX_DATAGRAM_BYTES + 1, socket.MSG_DONTWAIT)
                arrivals += self._senders.receive(datagram, now)
        return arrivals
