"""What a switch of speed costs, and so when a fall is worth making. No I/O, no clock.

Running faster than planned harms no request. So a rise is never put off, and a fall may be. A
quiet period is a time in which the plan asks for less than the speed at its start. The fall waits:

- if switching has used up its share of a core (a token bucket), or
- if recent quiet periods were too short to pay for a fall and the rise after it.
"""

from __future__ import annotations

from collections import deque
from statistics import median_high

TIMED_SWITCHES = 9  # their median counts, since any one of them may be preempted
SWITCHING_SHARE = 0.01  # of a core
SAVED_UP_SECONDS = 1.0  # an unused share is kept for this long
PAYBACK = 50  # a quiet period pays for its two switches once it is this many times as long as one
SHORT_PERIODS = 8  # with this many on record, the next is expected to be short too
LONG_PERIOD_CLEARS = 4  # of them; the record holds enough that one long period changes nothing
LEAST_WAIT_SECONDS = 0.05  # waking more often to look would cost more than it saves


class SwitchBudget:
    def __init__(self) -> None:
        self.switch_seconds = 0.0  # what it takes to switch every policy; 0 until timed
        self.quiet_since: float | None = None
        self._timings: deque[float] = deque(maxlen=TIMED_SWITCHES)
        self._paid_off = float("-inf")  # when the share of a core has paid for the switches so far
        self._short_periods = 0

    def record_timing(self, seconds: float) -> None:
        self._timings.append(seconds)
        self.switch_seconds = median_high(self._timings)

    def charge_switch(self, now: float) -> None:
        cost = self.switch_seconds / SWITCHING_SHARE
        self._paid_off = max(self._paid_off, now - SAVED_UP_SECONDS) + cost

    def begin_quiet_period(self, now: float) -> float:
        """Returns when to fall, if the period lasts that long."""
        self.quiet_since = now
        if self._short_periods < SHORT_PERIODS and self._paid_off <= now:
            return now
        wait = max(LEAST_WAIT_SECONDS, PAYBACK * self.switch_seconds)
        return max(now + wait, self._paid_off)

    def end_quiet_period(self, now: float) -> None:
        if self.quiet_since is not None:
            short = now - self.quiet_since < PAYBACK * self.switch_seconds
            change = 1 if short else -LONG_PERIOD_CLEARS
            self._short_periods = min(max(0, self._short_periods + change), 2 * SHORT_PERIODS)
            self.quiet_since = None
