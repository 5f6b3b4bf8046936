"""Read logs into arrays, and account for every line."""

from __future__ import annotations

import math
import os
import re
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from lowgear.errors import InputError
from lowgear.fitting.columns import Layout, choose_layout
from lowgear.fitting.formats import Log, open_log
from lowgear.fitting.grouping import Grouping
from lowgear.fitting.settings import Settings, Stamp
from lowgear.fleet import limits, units
from lowgear.fleet.cells import Ambiguity, Numbers
from lowgear.fleet.collector import collector_paused
from lowgear.fleet.model import Floats
from lowgear.fleet.table import Block, ColumnError
from lowgear.fleet.text import open_text, whole_lines
from lowgear.fleet.timestamps import MICROSECONDS, Clock
from lowgear.fleet.wording import quoted

_SECOND = MICROSECONDS["s"]


@dataclass
class Skipped:
    """The lines of one file that were left out for one cause."""

    cause: str
    first_line: int
    lines: int = 0


@dataclass(frozen=True)
class Source:
    """How one file was read."""

    file: str
    format: str
    time: str
    stamp: Stamp
    size: str
    size_unit: str  # "gigacycles", or a unit of time
    requests: int
    skipped: list[Skipped]
    doubt: str | None


@dataclass
class Requests:
    """Every request, in the order of its file. Arrays of this kind grow without a copy."""

    grouping: Grouping
    stamps: array[float] = field(default_factory=lambda: array("d"))  # in microseconds
    works: array[float] = field(default_factory=lambda: array("d"))
    applications: array[int] = field(default_factory=lambda: array("h"))
    sources: list[Source] = field(default_factory=list)


def read_logs(paths: Sequence[Path], settings: Settings) -> Requests:
    if len(set(map(os.path.realpath, paths))) < len(paths):
        raise InputError("A log is named twice, which would double its traffic. Name it once.")
    requests = Requests(Grouping(settings))
    for path in paths:
        try:
            with open_text(path) as stream, collector_paused():
                if log := open_log(whole_lines(stream, path), settings):
                    requests.sources.append(_FileReader(log, settings, requests).read(path))
        except ColumnError as error:
            raise InputError(f"{path}: {error}") from error
        except Ambiguity as doubt:
            flag = "--" + doubt.setting.replace("_", "-")
            choices = " or ".join(f"{flag} {choice}" for choice in doubt.choices)
            fix = f"Add {choices}." if choices else "Write them all alike."
            raise InputError(f"{path}: {doubt}. {fix}") from doubt
    return requests


class _FileReader:
    def __init__(self, log: Log, settings: Settings, requests: Requests) -> None:
        self._log, self._settings, self._requests = log, settings, requests
        self._layout: Layout = choose_layout(log.rows.columns, settings)
        self._time = log.rows.columns[self._layout.time]
        self._size = log.rows.columns[self._layout.size]
        self._numbers = Numbers(settings.decimal, point_is_usual=log.rows.point_is_usual)
        self._clock = Clock(self._time, self._numbers, settings.time_unit, settings.date_order)
        self._skipped: dict[str, Skipped] = {}

    def read(self, path: Path) -> Source:
        before = len(self._requests.stamps)
        for block in self._log.rows.blocks(self._layout.wanted):
            self._add(block)
        stamps = np.frombuffer(self._requests.stamps)[before:]
        skipped = list(self._skipped.values())
        if len(stamps):
            self._clock.microseconds(stamps)
        elif skipped:
            worst = max(skipped, key=lambda skip: skip.lines)
            raise ColumnError(
                f"no line could be used. Line {worst.first_line}: {worst.cause}. "
                "Check the columns and the format."
            )
        layout = self._layout
        unit = (layout.duration_unit or "its own unit") if layout.is_duration else "gigacycles"
        return Source(
            file=str(path),
            format=self._log.kind,
            time=self._time,
            stamp=layout.stamp,
            size=self._size,
            size_unit=unit,
            requests=len(stamps),
            skipped=skipped,
            doubt=self._log.doubt,
        )

    def _add(self, block: Block) -> None:
        for line, cause in block.rejected:
            self._skip(cause, line, 1)
        self._numbers.learn([self._clock.numeric(block.columns[0]), block.columns[1]])
        stamps, works = self._clock.read(block.columns[0]), self._works(block.columns[1])
        timed = abs(stamps) <= limits.LARGEST
        good = timed & (works >= 0) & (works <= limits.LARGEST)
        self._skip_rows(block, ~timed, f"no time in {quoted(self._time)}")
        self._skip_rows(block, timed & ~good, f"no number of 0 or more in {quoted(self._size)}")
        self._requests.stamps.frombytes(stamps[good].tobytes())
        self._requests.works.frombytes(works[good].tobytes())
        self._requests.applications.frombytes(self._applications(block, good).tobytes())

    def _applications(self, block: Block, good: NDArray[np.bool_]) -> NDArray[np.int16]:
        grouping = self._requests.grouping
        if self._layout.group is None:
            return np.full(int(good.sum()), grouping.number_of_rest(), np.int16)
        cells = block.columns[2]
        if not good.all():
            cells = [cells[row] for row in np.flatnonzero(good)]
        return grouping.numbers_of(cells).astype(np.int16)

    def _works(self, cells: Sequence[str]) -> Floats:
        values, unit = self._numbers.read(cells), self._layout.duration_unit
        if not self._layout.is_duration:
            return values * self._settings.scale
        bare = np.flatnonzero(values > 0)
        if not unit and len(bare):
            doubt = f"the duration {quoted(cells[bare[0]])} in {quoted(self._size)} has no unit"
            raise Ambiguity(doubt, "duration_unit", ("s", "ms", "us", "ns"))
        seconds = values * MICROSECONDS[unit or "s"] / _SECOND
        for row in np.flatnonzero(np.isnan(values)).tolist():
            seconds[row] = _spelt_duration(cells[row])
        return seconds * (self._settings.speed or 1) * self._settings.scale

    def _skip_rows(self, block: Block, rows: NDArray[np.bool_], cause: str) -> None:
        if rows.any():
            self._skip(cause, block.lines[int(rows.argmax())], int(rows.sum()))

    def _skip(self, cause: str, line: int, lines: int) -> None:
        self._skipped.setdefault(cause, Skipped(cause, line)).lines += lines


def _spelt_duration(cell: str) -> float:
    """Seconds in a cell such as `12ms`, or in nginx's list of the upstreams that it tried."""
    if re.fullmatch(r"\d+\.\d{3}(?:(?:, | : )\d+\.\d{3})+", cell):
        return float(cell.rpartition(" ")[2])  # the last one did the work
    try:
        return units.DURATION.parse(cell) if cell.strip()[-1:].isalpha() else math.nan
    except ValueError:
        return math.nan
