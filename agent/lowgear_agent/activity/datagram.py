"""The speed loop for a service that reports its requests on a Unix socket."""

from __future__ import annotations

import errno
import select
import shutil
import socket
import time
from pathlib import Path

from lowgear_agent.activity.senders import MAX_DATAGRAM_BYTES, SILENCE_SECONDS, Senders
from lowgear_agent.activity.watcher import Watcher
from lowgear_agent.errors import AgentError
from lowgear_agent.speed.gearbox import Gearbox

SWEEP_SECONDS = 1.0
BATCH = 256  # datagrams that may share one write when they come faster than cpufreq goes


class DatagramWatcher(Watcher):
    def __init__(self, gearbox: Gearbox, path: Path, group: str | None) -> None:
        self._socket = _bind(path, group)
        super().__init__(gearbox)
        self._path = path
        self._senders = Senders()
        self._started = time.monotonic()
        self._poller.register(self._socket, select.POLLIN)

    def stop(self) -> None:
        super().stop()
        self._path.unlink(missing_ok=True)
        self._socket.close()

    def doubt(self) -> str | None:
        if (unreadable := self._senders.unreadable) is not None:
            return (
                f"A service sent {unreadable[:40]!r} to {self._path}, "
                "where `COUNT` or `COUNT SENDER` is expected."
            )
        if self._gearbox.count is None and time.monotonic() > self._started + SILENCE_SECONDS:
            return f"No service is reporting its requests to {self._path}."
        return None

    def _watch(self) -> None:
        senders, receive = self._senders, self._socket.recv
        next_sweep = 0.0
        while self._wait(int(1000 * SWEEP_SECONDS)):
            now, arrivals = time.monotonic(), 0
            try:
                for _ in range(BATCH):
                    arrivals += senders.hear(receive(MAX_DATAGRAM_BYTES + 1), now)
            except BlockingIOError:
                pass
            if now >= next_sweep:
                senders.expire(now)
                next_sweep = now + SWEEP_SECONDS / 2
            self._gearbox.follow_count(senders.count, arrivals)


def _bind(path: Path, group: str | None) -> socket.socket:
    listener = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    listener.setblocking(False)
    bound = False
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _clear_stale(path)
        listener.bind(str(path))
        bound = True
        path.chmod(0o660)  # whoever can write here can slow the server down
        if group is not None:
            shutil.chown(path, group=group)
    except (LookupError, OSError) as error:
        listener.close()
        if bound:
            path.unlink()
        if isinstance(error, LookupError):
            raise AgentError(f"There is no group {group}. Check --socket-group.") from error
        raise AgentError(
            f"Cannot listen on {path}: {error.strerror or error}. Choose another --socket."
        ) from error
    return listener


def _clear_stale(path: Path) -> None:
    """Remove the socket of an agent that was killed, but nothing else."""
    if not path.is_socket():
        if path.exists():
            raise OSError(errno.EEXIST, "it exists and is not a socket")
        return
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as caller:
        if caller.connect_ex(str(path)) == errno.ECONNREFUSED:
            path.unlink()
