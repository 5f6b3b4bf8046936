"""A balancer's running counts, turned into each application's rate since the last look."""

from __future__ import annotations

from collections import Counter

from lowgear.control.health import BackEnd
from lowgear_proto.v1.agent_pb2 import Report


class Arrivals:
    """Unlike `Readings`, it does not mind back ends that come and go."""

    def __init__(self) -> None:
        self.seconds = 0.0  # on the agent's clock
        self._gains = Counter[str]()
        self._totals: dict[BackEnd, int] = {}
        self._uptime: float | None = None

    def add(self, report: Report) -> None:
        if report.balancer.counts_are_stale:  # the next true count covers this time too
            return
        has_baseline = self._uptime is not None and self._uptime < report.uptime_seconds
        for backend in report.balancer.backends:
            key, total = (backend.application, backend.server), backend.connections
            before, self._totals[key] = self._totals.get(key, total), total
            if has_baseline:  # a count that has fallen began again
                self._gains[backend.application] += total - before if total >= before else total
        if has_baseline and self._uptime is not None:
            self.seconds += report.uptime_seconds - self._uptime
        # Routes that have yet to come would pass for a time without requests.
        self._uptime = report.uptime_seconds if report.balancer.backends else None

    def take(self) -> dict[str, float]:
        rates = {name: gain / self.seconds for name, gain in self._gains.items()}
        self.seconds, self._gains = 0.0, Counter()
        return rates
