"""When the speed loop may sleep and let datagrams queue up. No I/O, no clock.

At the plan's top speed no datagram can call for a rise, so none is urgent. Under many requests the
loop then wakes at fixed intervals, and reads several datagrams for the price of one wake-up.
"""

from __future__ import annotations

import math

LEAST_RATE, LEAST_ARRIVALS = 500, 50  # requests a second, and the sample that must show that rate
QUEUE_SHARE = 0.53  # of the socket's queue, so that bursts fit too
SHORTEST_SECONDS = 0.001  # a timer for less costs more than the wake-ups that it saves
LONGEST_SECONDS = 0.00827  # not round, so as not to keep step with periodic traffic
QUEUED_SECONDS = 0.0001  # a datagram that is read sooner than this was probably waiting already


class Batching:
    def __init__(self, queue_length: int) -> None:
        self.interval = 0.0  # seconds; 0 while each datagram is read at once
        self.sleep_ends = self.woke_at = -math.inf
        self._queue_length = queue_length  # the datagrams that the socket holds

    def adapt(self, arrivals: int, seconds: float) -> None:
        """Choose the interval for the rate of requests that was last seen."""
        self.interval = 0.0
        if arrivals >= max(LEAST_ARRIVALS, LEAST_RATE * seconds):
            time_to_fill = self._queue_length * seconds / (2 * arrivals)  # two datagrams a request
            if (interval := QUEUE_SHARE * time_to_fill) >= SHORTEST_SECONDS:
                self.interval = min(interval, LONGEST_SECONDS)

    def start_sleep(self, now: float, fall_due: float | None) -> float:
        """The seconds to sleep; 0 if a fall is near, since after it a rise is urgent again."""
        ends = now - now % self.interval + self.interval
        if fall_due is not None and fall_due < ends + self.interval:
            return 0.0
        self.sleep_ends = ends
        return ends - now
