"""An agent's running totals of late requests, turned into what is new since the last look."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from lowgear_proto.v1.agent_pb2 import LateCount


class Timed(NamedTuple):
    """What one total is kept for. See `LateCount` in agent.proto."""

    application: str
    server: str
    threshold: float


class Tally(NamedTuple):
    requests: int = 0
    late: int = 0

    def plus(self, other: Tally) -> Tally:
        return Tally(self.requests + other.requests, self.late + other.late)

    def minus(self, other: Tally) -> Tally:
        return Tally(self.requests - other.requests, self.late - other.late)

    @property
    def late_share(self) -> float | None:
        return self.late / self.requests if self.requests else None


def totals_of(counts: Iterable[LateCount]) -> dict[Timed, Tally]:
    return {
        Timed(c.application, c.server, c.threshold_seconds): Tally(c.requests, c.late)
        for c in counts
    }


class LateCounts:
    def __init__(self) -> None:
        self._totals: Mapping[Timed, Tally] = {}
        self._taken: Mapping[Timed, Tally] = {}

    def add(self, counts: Iterable[LateCount]) -> None:
        self._totals = totals_of(counts)

    def take(self) -> dict[Timed, Tally]:
        """The gain of all that is being timed. A total that is new, or began again, has none."""
        before, self._taken = self._taken, self._totals
        gains = {key: total.minus(before.get(key, total)) for key, total in self._totals.items()}
        return {key: g if 0 <= g.late <= g.requests else Tally() for key, g in gains.items()}
