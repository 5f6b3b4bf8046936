"""An agent's recent reports, and the rates that their counters give."""

from __future__ import annotations

import math
from collections import deque
from typing import Literal

from lowgear.control.agents.late_counts import totals_of
from lowgear_proto.v1.agent_pb2 import Report

_SAMPLES_PER_WINDOW = 10


class Readings:
    """A sliding window, on the agent's own clock, so a delayed report distorts nothing."""

    def __init__(self, window: float) -> None:
        self.latest = Report()
        self._window = window
        self._samples: deque[Report] = deque()

    @property
    def seconds(self) -> float:
        return self.latest.uptime_seconds - self._samples[0].uptime_seconds if self._samples else 0

    @property
    def is_full(self) -> bool:
        return self.seconds >= self._window

    def add(self, report: Report) -> None:
        now, samples = report.uptime_seconds, self._samples
        if not math.isfinite(now):
            return
        if now < self.latest.uptime_seconds:
            samples.clear()
        self.latest = report
        if not samples or now - samples[-1].uptime_seconds >= self._window / _SAMPLES_PER_WINDOW:
            samples.append(report)
        while len(samples) > 1 and now - samples[1].uptime_seconds >= self._window:
            samples.popleft()

    def restart(self) -> None:
        """Forget the past: it belongs to another plan."""
        self._samples.clear()

    def host_rate(self, counter: Literal["work", "cpu_work", "energy_joules"]) -> float | None:
        if not self.seconds:
            return None
        first, last = self._samples[0].host, self.latest.host
        if not (first.HasField(counter) and last.HasField(counter)):
            return None
        rate: float = (getattr(last, counter) - getattr(first, counter)) / self.seconds
        return rate if 0 <= rate < math.inf else None

    def connection_rates(self) -> dict[tuple[str, str], float]:
        """By application and server."""
        if not self.seconds:
            return {}
        first = {
            (b.application, b.server): b.connections for b in self._samples[0].balancer.backends
        }
        return {
            (b.application, b.server): max(0, b.connections - first[b.application, b.server])
            / self.seconds
            for b in self.latest.balancer.backends
            if (b.application, b.server) in first
        }

    def request_rates(self) -> dict[str, float]:
        """By the application's name as a service gave it, which may be empty."""
        if not (self.seconds and self.latest.late_counts):
            return {}
        latest, rates = totals_of(self.latest.late_counts), {}
        # A counter starts with its first request, so each goes by the oldest sample that has it.
        for sample in reversed(self._samples):
            if seconds := self.latest.uptime_seconds - sample.uptime_seconds:
                for key, first in totals_of(sample.late_counts).items():
                    if key in latest:
                        rates[key.application] = (
                            max(0, latest[key].requests - first.requests) / seconds
                        )
        return rates
