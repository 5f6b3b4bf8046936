"""Which reports are worth sending. They hold running totals, so skipping one loses nothing."""

from __future__ import annotations

import random

from lowgear_proto.v1 import agent_pb2 as pb

LONGEST_SECONDS = 60.0
AT_REST_REPORTS = 3.5  # the controller takes 6 s of silence for a dead link


class ReportThrottle:
    """Spaces out one stream's reports, by their own uptime. News is never held back."""

    def __init__(self, rng: random.Random, report_seconds: float = 1.0) -> None:
        self._rng = rng
        self._at_rest_seconds = AT_REST_REPORTS * report_seconds
        self._seconds = self._next_wait = 0.0
        self._sent: pb.Report | None = None

    def ask(self, seconds: float) -> None:
        """Follow the controller's wish for the time between reports."""
        seconds = min(seconds, LONGEST_SECONDS) if seconds > 0 else 0.0  # also for NaN
        if seconds != self._seconds:
            # A whole fleet is asked at once, and should not report in step.
            self._seconds, self._next_wait = seconds, self._rng.uniform(0, seconds)

    def admits(self, report: pb.Report) -> bool:
        if (sent := self._sent) is not None and not _has_news(report, sent):
            wait = max(self._next_wait, self._at_rest_seconds if _is_at_rest(report, sent) else 0)
            if report.uptime_seconds - sent.uptime_seconds < wait:
                return False
            self._next_wait = self._seconds
        self._sent = pb.Report()
        self._sent.CopyFrom(report)
        return True


def _has_news(report: pb.Report, sent: pb.Report) -> bool:
    return report.host.guarding != sent.host.guarding or report.warnings != sent.warnings


def _is_at_rest(report: pb.Report, sent: pb.Report) -> bool:
    now, then = report.host, sent.host
    same = (now.work, now.speed) == (then.work, then.speed)
    return now.HasField("work") and same and report.late_counts == sent.late_counts
