"""Where the plan meets the activity: the one object that the daemon and the speed loop share."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from lowgear_agent.host.cpufreq.pace import TIMED_SWITCHES, Pace, batch_seconds
from lowgear_agent.host.cpufreq.policy import KHZ_PER_GHZ
from lowgear_agent.host.cpufreq.setters import SpeedSetter

LONGEST_REHEARSAL_SECONDS = 0.25
QUEUED_SECONDS = 0.0001  # a count told this soon after a nap came during it


@dataclass(frozen=True)
class Usage:
    """What a server did in a stretch of time."""

    seconds: float
    core_seconds: float
    work: float  # gigacycles
    arrivals: int | None  # None without a count of requests
    present: int | None = None  # at its end; None likewise


class SpeedControl:
    """Hold `lock` to touch a dial directly. Unless `paced`, it makes every switch at once."""

    def __init__(self, *, paced: bool = True, queue_length: int = 0) -> None:
        self.lock = threading.Lock()
        self.count: int | None = None
        self._paced = paced
        self._busy_cpus: frozenset[int] | None = None
        self._dials: Sequence[SpeedSetter] = ()
        self._gears: Sequence[int] = (0,)
        self._top = 0
        self._cores = 1
        self._since = self._metered = time.monotonic()
        self._core_seconds = self._kilocycles = 0.0
        self._arrivals = 0
        self._pace = Pace()
        self._allowed_seconds = math.inf
        self._engaged = 0  # the gear's speed that the dials were last turned to
        self._lull_began: float | None = None
        self._fall_due: float | None = None
        self._newest: int | None = None  # the count, told before the lock is free
        self._falls = threading.Condition(self.lock)
        self._faller: threading.Thread | None = None
        self._faller_wakes = math.inf
        self._queue_length = queue_length if paced else 0  # the datagrams that can wait
        self._batch_seconds = 0.0
        self._nap_ends = self._woke = -math.inf

    @property
    def switch_seconds(self) -> float:
        """How long it takes to write a speed to every policy."""
        return self._pace.switch_seconds

    @property
    def too_slow(self) -> bool:
        """Whether a rise would come late, which keeps it in the highest gear."""
        return self._pace.switch_seconds > self._allowed_seconds

    def allow(self, seconds: float) -> None:
        """Say how long a switch may take. It counts from the next `load`."""
        self._allowed_seconds = seconds if self._paced else math.inf

    def load(self, dials: Sequence[SpeedSetter], gears: Sequence[int], cores: int) -> None:
        """Drive these dials from now on. Gear n is the speed in kHz with n requests present."""
        with self.lock:
            self._wait_out_nap()
            self._meter(time.monotonic())
            self._dials, self._cores = dials, cores
            self._gears, self._top = gears or (0,), max(gears, default=0)
            for dial in dials:
                dial.load(gears)
            self._turn_all()

    def rehearse(self) -> None:
        """Time switches where they can make no request late: above the highest gear."""
        if not self._paced:
            return
        with self.lock:
            self._wait_out_nap()
            self._meter(started := time.monotonic())
            for switch in range(TIMED_SWITCHES + 1):
                began = time.monotonic()
                for dial in self._dials:
                    with suppress(OSError):
                        dial.rehearse(above=not switch % 2)
                self._pace.timed(time.monotonic() - began)
                if switch % 2 and began - started > LONGEST_REHEARSAL_SECONDS:
                    break
            self._turn_all()

    def follow_count(self, count: int | None, arrivals: int = 0) -> None:
        """Say how many requests are present, or None when in doubt.

        In the highest gear no news is urgent. Under many requests the caller is then kept for a
        few milliseconds, so that it hears of several for the price of one wake-up.
        """
        self._newest = count
        with self.lock:
            now, batch = time.monotonic(), self._batch_seconds
            self._arrivals += arrivals
            if batch and self._engaged == self._top:
                # Sample the count at the end of each beat. Sampling it when a datagram
                # comes would mostly see requests that have only just arrived.
                if arrivals and self._gear((self.count or 0) + arrivals) == self._top:
                    self._end_lull(now - batch)  # even if those requests have left again
                if now - self._woke < QUEUED_SECONDS:
                    self.count = count
                self._meter(now - now % batch)
            else:
                self._meter(now)
            self.count = count
            self._follow(now)
            if not batch or self._engaged != self._top:
                return
            ends = now - now % batch + batch
            if self._fall_due is not None and self._fall_due < ends + batch:
                return
            self._nap_ends = ends
        time.sleep(ends - now)
        self._woke = time.monotonic()

    def follow_cpus(self, busy: frozenset[int] | None) -> None:
        """Say which CPUs are busy, or None when in doubt."""
        with self.lock:
            self._busy_cpus = busy
            self._turn_all()

    def take_usage(self) -> Usage:
        """What the count of requests shows since the last call."""
        with self.lock:
            self._meter(time.monotonic())
            work = self._kilocycles / KHZ_PER_GHZ
            seconds = self._metered - self._since
            usage = Usage(seconds, self._core_seconds, work, self._arrivals, self.count)
            self._batch_seconds = batch_seconds(self._arrivals, seconds, self._queue_length)
            self._since = self._metered
            self._core_seconds = self._kilocycles = self._arrivals = 0
        return usage

    def close(self) -> None:
        with self.lock:
            faller, self._faller = self._faller, None
            self._falls.notify()
        if faller:
            faller.join()

    def _wait_out_nap(self) -> None:
        """Nothing may fall while no rise would be heard of."""
        if (nap := self._nap_ends - time.monotonic()) > 0:
            time.sleep(nap)

    def _meter(self, now: float) -> None:
        if now <= self._metered:
            return
        if (count := self.count) and self._dials:
            core_seconds = (count if count < self._cores else self._cores) * (now - self._metered)
            self._core_seconds += core_seconds
            self._kilocycles += core_seconds * (self._dials[0].khz or 0)
        self._metered = now

    def _gear(self, count: int | None) -> int:
        if count is None or self._pace.switch_seconds > self._allowed_seconds:
            return self._top
        gears = self._gears
        return gears[count] if count < len(gears) else gears[-1]

    def _follow(self, now: float) -> None:
        wanted = self._gear(self.count)
        if wanted < self._engaged:
            if self._fall_due is None:
                self._begin_lull(now)
            return
        # A lull ends with the rise after its fall, or before that fall is made.
        if wanted > self._engaged:
            self._switch(now)
            self._end_lull(now)
        elif self._fall_due is not None:
            self._end_lull(now)

    def _end_lull(self, now: float) -> None:
        if self._lull_began is not None:
            self._pace.lull_ended(now - self._lull_began)
            self._lull_began = self._fall_due = None

    def _begin_lull(self, now: float) -> None:
        self._lull_began = now
        due = self._pace.fall_due(now) if self._paced else now
        # A fall made here keeps the speed loop from hearing of a rise, which must still be in time.
        if due <= now and 2 * self._pace.switch_seconds <= self._allowed_seconds:
            self._switch(now)
            return
        self._fall_due = due
        if self._faller is None:
            self._faller = threading.Thread(target=self._make_falls, name="falls", daemon=True)
            self._faller.start()
        elif due < self._faller_wakes:
            self._falls.notify()

    def _make_falls(self) -> None:
        with self.lock:
            while self._faller is threading.current_thread():
                now, due = time.monotonic(), self._fall_due
                if due is not None and due <= now:
                    self._meter(now)
                    self._fall_due = None
                    self._switch(now)
                else:
                    self._faller_wakes = math.inf if due is None else due
                    self._falls.wait(None if due is None else due - now)

    def _switch(self, began: float) -> None:
        """Turn every dial to the gear for the count. A fall gives way to a rise that waits."""
        wanted, count = self._gear(self.count), None if self.too_slow else self.count
        falling, self._engaged = wanted < self._engaged, wanted
        turned = 0
        for dial in self._dials:
            if falling and self._gear(self._newest) > wanted:
                break
            try:
                turned += dial.follow(count)
            except OSError:
                continue  # the dial now has no speed, which the next audit finds and repairs
        if turned and turned == len(self._dials):
            self._pace.timed(time.monotonic() - began)
        if turned:
            self._pace.switched(began)
        if self.too_slow and count is not None:
            self._turn_all()

    def _turn_all(self) -> None:
        """Put each dial in its gear, whatever that costs."""
        busy, too_slow = self._busy_cpus, self.too_slow
        present = max(self.count, self._newest, key=self._gear)  # a rise may wait for the lock
        self._engaged = self._gear(present)
        self._lull_began = self._fall_due = None
        for dial in self._dials:
            count = present if busy is None else len(busy & dial.policy.cpus)
            with suppress(OSError):  # likewise left to the next audit
                dial.follow(None if too_slow else count)
