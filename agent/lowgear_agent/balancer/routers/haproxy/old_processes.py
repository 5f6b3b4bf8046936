"""After a reload the old process ends its requests out of reach of the Runtime API."""

from __future__ import annotations

import os
import time

from lowgear_agent.balancer.routers.haproxy.snapshot import Slot, Snapshot

_LONGEST_SECONDS = 60.0  # if HAProxy runs in a container, its pid here is another program's


class OldProcesses:
    def __init__(self) -> None:
        self._last_seen: dict[str, tuple[Snapshot, float]] = {}

    def follow(self, before: Snapshot, seen: Snapshot) -> None:
        now = time.monotonic()
        if before.process and before.process != seen.process:
            self._last_seen[before.process] = before, now
        self._last_seen = {
            process: (last, replaced)
            for process, (last, replaced) in self._last_seen.items()
            if process != seen.process and now - replaced < _LONGEST_SECONDS and _runs(last.pid)
        }

    def open(self, slot: Slot) -> int:
        """What they had open when they were last seen."""
        rows = (last.server(slot) for last, _ in self._last_seen.values())
        return sum(row.open for row in rows if row)


def _runs(pid: int) -> bool:
    try:
        os.kill(pid, 0)  # sends nothing
    except OSError as error:
        return isinstance(error, PermissionError)
    return True
