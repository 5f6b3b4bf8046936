"""Emulated time: the wall clock, scaled, less the time for which this machine fell behind."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import NamedTuple

# Real seconds. The most that one delay of this machine may add to a request.
SLACK = 0.004
# For a message under least requests. Its transit counts as time open, and so sways the picks.
COUNTED_SLACK = 0.001
# A message that takes longer than this is a fault, not a stall, and its delay must show.
PATIENCE = 2.0


class _Departure(NamedTuple):
    wall: float
    elapsed: float
    reply: bool


class Clock:
    """The one time that clients and services share, in the fleet's units.

    A second here can stand for minutes of the fleet's life, so a stall of 100 ms would look like
    an outage. The clock therefore waits whenever it has gone unread for `slack`, or a message has
    been on its way through a router for `transit_slack`. It never waits for a request to be
    served: the load stays open-loop.
    """

    def __init__(
        self,
        time_scale: float,
        wall: Callable[[], float] = time.monotonic,
        transit_slack: float = SLACK,
        slack: float = SLACK,
    ) -> None:
        self.time_scale = time_scale  # real seconds per unit of fleet time
        self._wall = wall
        self._slack, self._transit_slack = slack, transit_slack
        self._read_at = wall()
        self._elapsed = 0.0
        self._in_transit: dict[int, _Departure] = {}  # oldest first

    def now(self) -> float:
        wall = self._wall()
        limit = self._elapsed + self._slack
        oldest = next(iter(self._in_transit.values()), None)
        if oldest and wall - oldest.wall < PATIENCE:
            limit = max(self._elapsed, oldest.elapsed + self._transit_slack)
        self._elapsed = min(self._elapsed + wall - self._read_at, limit)
        self._read_at = wall
        return self._elapsed / self.time_scale

    def depart(self, request: int, reply: bool = False) -> None:
        """Note that a request, or its reply, is on its way."""
        self._in_transit[request] = _Departure(self._read_at, self._elapsed, reply)

    def replies_in_transit(self) -> list[int]:
        """The requests that have been served, though their clients have yet to hear of it."""
        recent = self._read_at - PATIENCE
        return [n for n, left in self._in_transit.items() if left.reply and left.wall > recent]

    def arrive(self, request: int) -> None:
        self._in_transit.pop(request, None)
