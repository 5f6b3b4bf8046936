"""Clocks that know of a suspend, during which Linux's monotonic one stands still."""

from __future__ import annotations

import sys
import time

LEAST_SLEEP_SECONDS = 0.1  # far above the error of a reading, and below any real suspend
_READING_SECONDS = 0.01


def seconds_since_boot() -> float:
    """Asleep or awake."""
    if sys.platform == "linux":
        return time.clock_gettime(time.CLOCK_BOOTTIME)
    return time.monotonic()


def seconds_suspended() -> float:
    """In all, since the host booted."""
    while True:
        before, total, after = time.monotonic(), seconds_since_boot(), time.monotonic()
        if after - before < _READING_SECONDS:  # or the scheduler came between the two clocks
            return total - after


class Resumes:
    def __init__(self) -> None:
        self._suspended = seconds_suspended()

    def happened(self) -> bool:
        """Whether the host was suspended since the last call."""
        before, self._suspended = self._suspended, seconds_suspended()
        return self._suspended - before > LEAST_SLEEP_SECONDS
