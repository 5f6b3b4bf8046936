"""How an emulated day went, in equal spans: its load, its hosts and its power. No I/O."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from lowgear.emulation.day import Day
from lowgear.emulation.testbed import Progress

SPANS = 24  # in a day

HostState = Literal["serving", "awake", "waking", "asleep"]


@dataclass(frozen=True)
class Span:
    time: float  # of its start, in the day's seconds
    rate: float  # requests that ended, in each second of the requests
    hosts: Mapping[str, HostState]  # at its end. One that serves is awake, and worked in the span
    speed: float | None  # the mean while busy
    power: float
    late: int
    failed: int


class CourseRecorder:
    def __init__(self, day: Day) -> None:
        self.spans: list[Span] = []
        self._day, self._length = day, day.length / SPANS
        self._start, self._number = 0.0, 0
        self._last: Progress | None = None

    def finish(self, progress: Progress) -> Span | None:
        """The last span, if the day ended before it was noted."""
        is_due = self._last and self._number < SPANS and not self._day.repeats
        return self._end_span(progress, SPANS) if is_due else None

    def note(self, progress: Progress) -> Span | None:
        """The span that this ends, if it ends one."""
        if not self._last:
            self._start, self._last = progress.time, progress
        number = int((progress.time - self._start) / self._length)
        if number <= self._number or (self._number >= SPANS and not self._day.repeats):
            return None
        return self._end_span(progress, number)

    def _end_span(self, progress: Progress, number: int) -> Span:
        assert self._last
        time = self._day.rates.duration * self._number / SPANS
        self.spans.append(_span(time, self._last, progress))
        self._last, self._number = progress, number
        return self.spans[-1]


def _span(time: float, first: Progress, last: Progress) -> Span:
    count, seconds = last.count.since(first.count), last.time - first.time
    usage = {name: own.since(first.usage[name]) for name, own in last.usage.items()}
    busy = sum(own.busy for own in usage.values())
    return Span(
        time,
        rate=count.requests / seconds,
        hosts={
            name: "serving" if state == "awake" and usage[name].busy else state
            for name, state in last.states.items()
        },
        speed=sum(own.work for own in usage.values()) / busy if busy else None,
        power=(last.energy - first.energy) / seconds,
        late=count.late,
        failed=count.failed,
    )
