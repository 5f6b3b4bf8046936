"""Running totals of the requests that a service has timed, and of the late ones. No I/O."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable

from lowgear_proto.v1.agent_pb2 import LateCount

MAX_APPLICATIONS = 64


class LateTally:
    def __init__(self) -> None:
        self._applications: set[str] = set()
        self._totals: dict[float, dict[str, tuple[int, int]]] = {}  # requests, and late ones

    def follow(self, thresholds: Iterable[float]) -> None:
        """A threshold that stays keeps its totals, and a new one starts from nothing."""
        self._totals = {seconds: self._totals.get(seconds, {}) for seconds in thresholds}

    def add(self, application: str, durations: Iterable[float]) -> bool:
        """Returns False, and counts nothing, for one application too many."""
        if application not in self._applications and len(self._applications) >= MAX_APPLICATIONS:
            return False
        self._applications.add(application)
        ordered = sorted(durations)
        for threshold, totals in self._totals.items():
            requests, late = totals.get(application, (0, 0))
            in_time = bisect_left(ordered, threshold)
            totals[application] = requests + len(ordered), late + len(ordered) - in_time
        return True

    def counts(self) -> list[LateCount]:
        return [
            LateCount(application=name, threshold_seconds=threshold, requests=requests, late=late)
            for threshold, totals in self._totals.items()
            for name, (requests, late) in totals.items()
        ]
