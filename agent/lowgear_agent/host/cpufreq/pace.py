"""Which switches of speed are worth making, and whether they come in time. No I/O, no clock.

Running faster than planned harms no request. So a rise is never put off, and a fall may be.
"""

from __future__ import annotations

from collections import deque
from statistics import median_high

TIMED_SWITCHES = 9  # their median counts, since any one of them may be preempted
SWITCHING_SHARE = 0.01  # of a core
SAVED_UP_SECONDS = 1.0  # an unused share is kept for this long
PAYBACK = 50  # a lull pays for its two switches once it is this many times as long as one
SHORT_LULLS = 8  # with this many on record, the next is expected to be short too
LONG_LULL_CLEARS = 4  # of them; the record holds enough that one pause in a rush changes nothing
LEAST_WAIT_SECONDS = 0.05  # waking more often to look would cost more than it saves

LEAST_BATCHED_RATE, LEAST_BATCHED_ARRIVALS = 500, 50
QUEUE_SHARE = 0.53  # of the socket's queue, so that bursts fit too
SHORTEST_BATCH_SECONDS = 0.001  # a timer for less costs more than the wake-ups that it saves
LONGEST_BATCH_SECONDS = 0.00827  # not round, so as not to keep step with periodic traffic


def batch_seconds(arrivals: int, seconds: float, queue_length: int) -> float:
    """How long datagrams may be left to queue up at this rate of requests; 0 if not at all."""
    if arrivals < max(LEAST_BATCHED_ARRIVALS, LEAST_BATCHED_RATE * seconds):
        return 0.0
    filling = queue_length * seconds / (2 * arrivals)  # a request comes, and goes
    batch = min(QUEUE_SHARE * filling, LONGEST_BATCH_SECONDS)
    return batch if batch >= SHORTEST_BATCH_SECONDS else 0.0


class Pace:
    """A lull is a time in which the plan asks for less than the speed that is set."""

    def __init__(self) -> None:
        self.switch_seconds = 0.0  # what it takes to switch every policy; 0 until timed
        self._timings: deque[float] = deque(maxlen=TIMED_SWITCHES)
        self._paid_off = float("-inf")  # when the share of a core has paid for the switches so far
        self._short_lulls = 0

    def timed(self, seconds: float) -> None:
        self._timings.append(seconds)
        self.switch_seconds = median_high(self._timings)

    def switched(self, now: float) -> None:
        cost = self.switch_seconds / SWITCHING_SHARE
        self._paid_off = max(self._paid_off, now - SAVED_UP_SECONDS) + cost

    def lull_ended(self, seconds: float) -> None:
        short = seconds < PAYBACK * self.switch_seconds
        change = 1 if short else -LONG_LULL_CLEARS
        self._short_lulls = min(max(0, self._short_lulls + change), 2 * SHORT_LULLS)

    def fall_due(self, lull_began: float) -> float:
        """When to fall, if the lull lasts that long."""
        if self._short_lulls < SHORT_LULLS and self._paid_off <= lull_began:
            return lull_began
        wait = max(LEAST_WAIT_SECONDS, PAYBACK * self.switch_seconds)
        return max(lull_began + wait, self._paid_off)
