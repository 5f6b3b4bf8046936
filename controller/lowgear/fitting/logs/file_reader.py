"""Turn the columns of one log into requests."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from lowgear.files import limits
from lowgear.files.tables.numbers import Ambiguity, Numbers, factorize
from lowgear.files.tables.timestamps import MICROSECONDS, TimeColumn
from lowgear.fitting.logs.columns import choose_columns
from lowgear.fitting.logs.detection import Detected
from lowgear.fitting.logs.durations import Durations, failed_seconds
from lowgear.fitting.logs.lines import Lines
from lowgear.fitting.logs.outcomes import Omission, Screen
from lowgear.fitting.logs.requests import LogSummary, Origins, Requests, Skipped
from lowgear.fitting.logs.zones import ZoneFinder
from lowgear.fitting.options import FitOptions
from lowgear.fleet.model import Floats, Ints
from lowgear.text import quoted

Mask = NDArray[np.bool_]
_MOST_CAUSES = 30


@dataclass
class _Rows:
    """The rows of a block that have not been left out."""

    numbers: Ints
    keys: Ints
    cells: dict[str, list[str]]

    def keep(self, kept: Mask) -> None:
        if not kept.all():
            self.numbers, self.keys, flags = self.numbers[kept], self.keys[kept], kept.tolist()
            self.cells = {name: list(compress(c, flags)) for name, c in self.cells.items()}


class FileReader:
    def __init__(
        self, found: Detected, options: FitOptions, requests: Requests, origins: Origins
    ) -> None:
        self._found, self._options = found, options
        self._requests, self._origins = requests, origins
        log = found.log
        self._columns = columns = choose_columns(log, found.stamped, options)
        self._numbers = Numbers(options.decimal, point_is_usual=log.rows.point_is_usual)
        self._clock = TimeColumn(columns.time, self._numbers, options.time_unit, options.date_order)
        unit = options.duration_unit or log.units.get(columns.size)
        self._durations = Durations(columns.size, unit, self._numbers)
        elapsed = columns.elapsed or ""
        self._elapsed = Durations(elapsed, log.units.get(elapsed), self._numbers)
        self._has_own_time = columns.time in log.rows.columns
        self._zone = ZoneFinder()
        self._zoned_by_wrapping = False
        self._no_size = Omission("unreadable", f"no number of 0 or more in {quoted(columns.size)}")
        self._skipped: dict[str, Skipped] = {}

    def read(self, path: Path) -> LogSummary:
        log, columns = self._found.log, self._columns
        before = len(self._requests.stamps.values)
        wanted = [name for name in columns.wanted if name in log.rows.columns]
        for block, lines in log.rows.blocks(self._found.batches, wanted):
            for line, cause in block.rejected:
                self._skip(Omission("unreadable", cause), line, 1)
            keys = np.fromiter(map(hash, block.texts), np.int64, len(block.lines))
            run = block.lines
            numbers = np.arange(run.start, run.stop) if isinstance(run, range) else np.array(run)
            self._add(_Rows(numbers, keys, dict(zip(wanted, block.columns, strict=True))), lines)
        stamps = self._requests.stamps.values[before:]
        if len(stamps) and self._has_own_time:
            self._clock.microseconds(stamps)
        unit = (self._durations.unit or "its own unit") if columns.is_duration else "gigacycles"
        return LogSummary(
            file=str(path),
            format=log.kind,
            wrappings=self._found.wrappings,
            time=columns.time,
            stamp=columns.stamp,
            zoned=self._zoned_by_wrapping or (self._has_own_time and self._clock.zoned),
            size=columns.size,
            size_unit=unit,
            requests=len(stamps),
            skipped=sorted(self._skipped.values(), key=lambda skip: skip.first_line),
            doubt=" ".join(self._doubts()) or None,
        )

    def _doubts(self) -> Iterator[str]:
        log, given = self._found.log, self._options.duration_unit
        yield from log.doubts
        if self._durations.may_be_milliseconds and "nginx" not in log.kind:
            yield (
                f"{quoted(self._columns.size)} was read as seconds, as nginx writes it, so most "
                "requests took over a second. If it is in milliseconds, add --duration-unit ms."
            )
        fixed = log.units.get(self._columns.size)
        if given and fixed and given != fixed:
            yield f"{log.kind} logs durations in {fixed}, but --duration-unit made them {given}."

    def _add(self, rows: _Rows, lines: Lines | None) -> None:
        columns = self._columns
        # Lines that are no requests go first: their times and units may be spelt otherwise.
        for screen in (*columns.screens, Screen(columns.size, {"": self._no_size}.get)):
            self._apply(screen, rows)
        if not len(rows.numbers):
            return
        times = self._clock.numeric(rows.cells.get(columns.time, []))
        self._numbers.learn([times, rows.cells[columns.size]])
        stamps, (works, ages) = self._stamps(rows, lines), self._works_and_ages(rows)
        timed = abs(stamps) <= limits.LARGEST
        good = timed & (works >= 0) & (works <= limits.LARGEST)
        self._skip_rows(Omission("unreadable", f"no time in {quoted(columns.time)}"), rows, ~timed)
        self._skip_rows(self._no_size, rows, timed & ~good)
        rows.keep(good)
        self._requests.stamps.extend(stamps[good])
        self._requests.ages.extend(ages[good].clip(0, limits.LARGEST))
        self._requests.works.extend(works[good])
        self._requests.applications.extend(self._applications(rows))
        self._origins.numbers.extend(rows.numbers)
        # The same text at another time, by its wrapping, is another request.
        self._origins.keys.extend(rows.keys ^ stamps[good].view(np.int64))

    def _apply(self, screen: Screen, rows: _Rows) -> None:
        cells = rows.cells[screen.column]
        if screen.clue and screen.clue not in "".join(cells):
            return
        if any(map(screen.judge, set(cells))):
            distinct, codes = factorize(cells)
            omissions, verdicts = factorize(list(map(screen.judge, distinct)))
            for verdict, omission in enumerate(omissions):
                if omission:
                    self._skip_rows(omission, rows, verdicts[codes] == verdict)
            rows.keep(np.array([omission is None for omission in omissions])[verdicts[codes]])

    def _stamps(self, rows: _Rows, lines: Lines | None) -> Floats:
        outer = lines.stamps if lines else None
        if self._has_own_time:
            own = self._clock.read(rows.cells[self._columns.time])
            if self._clock.zoned or not (outer and outer.zoned):
                return own
        if not (lines and outer):
            return np.full(len(rows.numbers), np.nan)
        seen = outer.read([outer.cells[row] for row in (rows.numbers - lines.first).tolist()])
        if not self._has_own_time:
            self._zoned_by_wrapping = outer.zoned
            return seen
        stamps = self._zone.to_utc(own, seen)
        self._zoned_by_wrapping = self._zone.offset is not None
        return stamps

    def _works_and_ages(self, rows: _Rows) -> tuple[Floats, Floats]:
        columns, speed = self._columns, self._options.speed or 1
        if columns.is_duration:
            seconds = self._durations.read(rows.cells[columns.size])
            works = self._without_failed_tries(seconds, rows) * speed
        else:
            works = self._numbers.read(rows.cells[columns.size])
            seconds = works / speed
        if columns.elapsed:
            with suppress(Ambiguity):  # without a unit it is no help, and the size must do
                seconds = np.fmax(seconds, self._elapsed.read(rows.cells[columns.elapsed]))
        ages = seconds * MICROSECONDS["s"] if columns.stamp == "end" else np.zeros(len(works))
        return works * self._options.scale, ages

    def _without_failed_tries(self, seconds: Floats, rows: _Rows) -> Floats:
        """nginx's whole time includes waiting on each upstream that timed out."""
        tries = rows.cells[self._columns.tries] if self._columns.tries else []
        if ", " not in "".join(tries):
            return seconds
        lost = np.array([failed_seconds(cell) if ", " in cell else 0 for cell in tries])
        # A refused connection takes next to no time, and is let be.
        return np.where((seconds / 2 < lost) & (lost <= seconds), seconds - lost, seconds)

    def _applications(self, rows: _Rows) -> Ints:
        grouping = self._requests.grouping
        if self._columns.group is None:
            return np.full(len(rows.numbers), grouping.number_of_rest())
        return grouping.numbers_of(rows.cells[self._columns.group])

    def _skip_rows(self, omission: Omission, rows: _Rows, chosen: Mask) -> None:
        if chosen.any():
            self._skip(omission, int(rows.numbers[chosen.argmax()]), int(chosen.sum()))

    def _skip(self, omission: Omission, line: int, lines: int) -> None:
        cause = omission.cause
        if cause not in self._skipped and len(self._skipped) >= _MOST_CAUSES:
            cause = f"{omission.kind} for other causes"
        self._skipped.setdefault(cause, Skipped(cause, omission.kind, line)).lines += lines
