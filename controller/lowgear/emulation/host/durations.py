"""Tells a host's agent how long its requests took, as a real service may."""

from __future__ import annotations

import contextlib
import math
import socket
import time
from collections import defaultdict
from pathlib import Path

SEND_EVERY = 0.2  # real seconds
MOST_IN_A_DATAGRAM = 100  # with the longest name, that is within a Mac's 2,048 bytes


class DurationBatches:
    def __init__(self, sender: socket.socket, path: Path) -> None:
        self._sender, self._path = sender, str(path)
        self._waiting = defaultdict[str, list[float]](list)  # by application
        self._sent_at = -math.inf

    def add(self, application: str, seconds: float) -> None:
        self._waiting[application].append(seconds)

    def send_if_due(self) -> None:
        if not self._waiting or time.monotonic() - self._sent_at < SEND_EVERY:
            return
        self._sent_at = time.monotonic()
        while self._waiting:
            application, durations = self._waiting.popitem()
            for start in range(0, len(durations), MOST_IN_A_DATAGRAM):
                batch = ",".join(f"{s:.6f}" for s in durations[start : start + MOST_IN_A_DATAGRAM])
                with contextlib.suppress(OSError):  # an agent that is behind, or gone, misses them
                    self._sender.sendto(f"{batch} {application}".encode(), self._path)
