"""Sets the CPU speed from the number of requests in progress.

The invariant: when `follow_count` returns, every policy has been set to at least the plan's speed
for that count. A rise is written at once. A fall may wait (`switch_budget`, `timer`), and gives way
to a rise. In doubt, or if switches take longer than the plan allows, the top speed is held.

Three threads meet here, under one lock: the event loop loads plans and takes the usage, the speed
loop (`server.activity`) reports counts, and the timer makes delayed falls.
"""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Sequence
from contextlib import suppress

from lowgear_agent.host.cpufreq.batching import QUEUED_SECONDS, Batching
from lowgear_agent.host.cpufreq.setters import SpeedSetter
from lowgear_agent.host.cpufreq.switch_budget import TIMED_SWITCHES, SwitchBudget
from lowgear_agent.host.cpufreq.timer import Timer
from lowgear_agent.host.cpufreq.usage import Usage, UsageMeter

LONGEST_TIMING_SECONDS = 0.25


class SpeedControl:
    """Hold `lock` to use a setter directly. Unless `rate_limited`, no switch ever waits."""

    def __init__(self, *, rate_limited: bool = True, queue_length: int = 0) -> None:
        self.lock = threading.Lock()
        self.count: int | None = None  # the requests in progress; None when in doubt
        self.budget = SwitchBudget()
        self._newest_count: int | None = None  # set without the lock, so that a fall can give way
        self._busy_cpus: frozenset[int] | None = None
        self._setters: Sequence[SpeedSetter] = ()
        self._khz_by_count: Sequence[int] = (0,)
        self._top = self._current = 0  # the plan's highest speed, and the one last switched to
        self._rate_limited = rate_limited
        self._allowed_seconds = math.inf
        self._meter = UsageMeter(time.monotonic())
        self._batching = Batching(queue_length if rate_limited else 0)
        self._fall = Timer(self.lock, time.monotonic, self._make_delayed_fall)

    @property
    def too_slow(self) -> bool:
        """Whether a rise would come later than the plan allows, so that the top speed is held."""
        return self.budget.switch_seconds > self._allowed_seconds

    def allow(self, seconds: float) -> None:
        """Say how long a switch may take. It counts from the next `load`."""
        self._allowed_seconds = seconds if self._rate_limited else math.inf

    def load(self, setters: Sequence[SpeedSetter], khz_by_count: Sequence[int], cores: int) -> None:
        """Follow a new plan. Entry n is the speed with n requests; the last entry repeats."""
        with self.lock:
            self._wait_for_speed_loop()
            self._setters = self._meter.setters = setters
            self._meter.cores = cores
            self._khz_by_count, self._top = khz_by_count or (0,), max(khz_by_count, default=0)
            for setter in setters:
                setter.load(khz_by_count)
            self._set_all()

    def time_switches(self) -> None:
        """Time switches where they can make no request late: at and above the top speed."""
        if not self._rate_limited:
            return
        with self.lock:
            self._wait_for_speed_loop()
            started = time.monotonic()
            for switch in range(TIMED_SWITCHES + 1):
                began = time.monotonic()
                for setter in self._setters:
                    with suppress(OSError):
                        setter.set_for_timing(above=not switch % 2)
                self.budget.record_timing(time.monotonic() - began)
                if switch % 2 and began - started > LONGEST_TIMING_SECONDS:
                    break
            self._set_all()

    def follow_count(self, count: int | None, arrivals: int = 0) -> None:
        """Say how many requests are in progress, or None when in doubt. This is the hot path.

        At the top speed it may put the caller to sleep for a few milliseconds: see `batching`.
        """
        self._newest_count = count
        with self.lock:
            now, batching = time.monotonic(), self._batching
            self._meter.arrivals += arrivals
            if batching.interval and self._current == self._top:
                self._account_for_batch(now, count, arrivals)
            else:
                self._meter.advance(now, self.count)
            self.count = count
            self._follow(now)
            if not batching.interval or self._current != self._top:
                return
            seconds = batching.start_sleep(now, self._fall.due)
        if seconds:
            time.sleep(seconds)
            batching.woke_at = time.monotonic()

    def follow_cpus(self, busy: frozenset[int] | None) -> None:
        """Say which CPUs are busy, or None when in doubt. For a service that sends no counts."""
        with self.lock:
            self._busy_cpus = busy
            self._set_all()

    def take_usage(self) -> Usage:
        """What the count of requests shows since the last call."""
        with self.lock:
            usage = self._meter.take(time.monotonic(), self.count)
            self._batching.adapt(usage.arrivals or 0, usage.seconds)
        return usage

    def close(self) -> None:
        self._fall.close()

    def _wait_for_speed_loop(self) -> None:
        """Wait until it is awake, for nothing may fall while it could not raise the speed again.

        The usage is then metered up to now, at the old speed.
        """
        if (seconds := self._batching.sleep_ends - time.monotonic()) > 0:
            time.sleep(seconds)
        self._meter.advance(time.monotonic(), self.count)

    def _account_for_batch(self, now: float, count: int | None, arrivals: int) -> None:
        interval = self._batching.interval
        if arrivals and self._speed_for((self.count or 0) + arrivals) == self._top:
            self._end_quiet_period(now - interval)  # even if those requests have left again
        # Meter by the count at the end of each interval. The count when a datagram comes would
        # mostly show requests that have only just arrived, and so overstate the work.
        just_woke = now - self._batching.woke_at < QUEUED_SECONDS
        self._meter.advance(now - now % interval, count if just_woke else self.count)

    def _speed_for(self, count: int | None) -> int:
        if count is None or self.budget.switch_seconds > self._allowed_seconds:
            return self._top
        speeds = self._khz_by_count
        return speeds[count] if count < len(speeds) else speeds[-1]

    def _follow(self, now: float) -> None:
        wanted = self._speed_for(self.count)
        if wanted > self._current:
            self._switch(now)
            self._end_quiet_period(now)
        elif wanted < self._current and self._fall.due is None:
            self._begin_quiet_period(now)
        elif wanted == self._current and self._fall.due is not None:
            self._end_quiet_period(now)  # before its fall was made

    def _begin_quiet_period(self, now: float) -> None:
        due = self.budget.begin_quiet_period(now) if self._rate_limited else now
        # While the speed loop makes a fall it reads no datagram. So it does that only if a fall
        # and then a rise would still be in time, and otherwise leaves the fall to the timer.
        if due <= now and 2 * self.budget.switch_seconds <= self._allowed_seconds:
            self._switch(now)
        else:
            self._fall.set(due)

    def _end_quiet_period(self, now: float) -> None:
        self.budget.end_quiet_period(now)
        self._fall.due = None

    def _make_delayed_fall(self, now: float) -> None:
        self._meter.advance(now, self.count)
        self._switch(now)

    def _switch(self, began: float) -> None:
        """Set each policy for the count, and time it. A fall stops for a rise that waits."""
        wanted, count = self._speed_for(self.count), None if self.too_slow else self.count
        falling, self._current = wanted < self._current, wanted
        written = 0
        for setter in self._setters:
            if falling and self._speed_for(self._newest_count) > wanted:
                break
            try:
                written += setter.follow(count)
            except OSError:
                continue  # the setter now has no speed, which the next audit finds and repairs
        if written and written == len(self._setters):
            self.budget.record_timing(time.monotonic() - began)
        if written:
            self.budget.charge_switch(began)
        if self.too_slow and count is not None:  # as this very timing has shown
            self._set_all()

    def _set_all(self) -> None:
        """Set each policy to its speed now, whatever the budget says."""
        busy, too_slow = self._busy_cpus, self.too_slow
        # A higher count may be waiting for the lock.
        present = max(self.count, self._newest_count, key=self._speed_for)
        self._current = self._speed_for(present)
        self.budget.quiet_since = self._fall.due = None
        for setter in self._setters:
            count = present if busy is None else len(busy & setter.policy.cpus)
            with suppress(OSError):  # likewise left to the next audit
                setter.follow(None if too_slow else count)
