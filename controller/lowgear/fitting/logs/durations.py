"""A column of durations: bare numbers, `12ms`, Go's `1m2.5s`, or nginx's lists of upstreams."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from lowgear.files.documents import units
from lowgear.files.tables.numbers import Ambiguity, Numbers, factorize
from lowgear.files.tables.timestamps import MICROSECONDS, TimeUnit, split_unit
from lowgear.fleet.model import Floats
from lowgear.text import quoted

_NGINX_TIMERS = ("requesttime", "upstreamresponsetime", "upstreamheadertime", "upstreamconnecttime")
_HAPROXY_TIMERS = ("Tr", "Ta", "tr", "ta")
_UPSTREAMS = re.compile(r"(?:\d+\.\d{3}|-)(?:(?:, | : )(?:\d+\.\d{3}|-))+")
_SECONDS = {unit: float(size) for unit, size in units.DURATION.units.items()} | {"m": 60.0}
_TERM = re.compile(rf"(\d+\.?\d*)({'|'.join(sorted(_SECONDS, key=len, reverse=True))})")
_TERMS = re.compile(f"(?:{_TERM.pattern})+")
_SAMPLE = 500


class Durations:
    def __init__(self, column: str, unit: TimeUnit | None, numbers: Numbers) -> None:
        self._column = column
        self._numbers = numbers
        self.may_be_milliseconds = False  # though they were taken for nginx's seconds
        self._stem, named = split_unit(column)
        self.unit: TimeUnit | None = unit or named or ("ms" if column in _HAPROXY_TIMERS else None)

    def read(self, cells: Sequence[str]) -> Floats:
        """Seconds for each cell; NaN where it holds no duration."""
        if cells[0][-1:].isdigit():
            return self._read(cells, self._numbers.read(cells))
        distinct, codes = factorize(cells)  # text is slow to read, and much of it recurs
        bare = [math.nan if c[-1:].isalpha() else self._numbers.read_one(c) for c in distinct]
        return self._read(distinct, np.array(bare))[codes]

    def _read(self, cells: Sequence[str], bare: Floats) -> Floats:
        if not self.unit and (bare > 0).any():
            rows = np.flatnonzero(bare > 0)[:_SAMPLE]
            self.unit = self._unit_shown([cells[row] for row in rows], bare[rows])
        seconds = bare * MICROSECONDS[self.unit or "s"] / MICROSECONDS["s"]
        rows = np.flatnonzero(np.isnan(bare))
        seconds[rows] = [_spelt_seconds(cells[row]) for row in rows.tolist()]
        return seconds

    def _unit_shown(self, cells: Sequence[str], values: Floats) -> TimeUnit:
        """Other programs borrow nginx's names for other units, but not its three decimals."""
        decimals = max(len(cell.strip().replace(",", ".").partition(".")[2]) for cell in cells)
        if self._stem in _NGINX_TIMERS and (decimals == 3 or np.median(values) < 1):
            self.may_be_milliseconds = bool(np.median(values) >= 1)
            return "s"
        doubt = f"the duration {quoted(cells[0])} in {quoted(self._column)} has no unit"
        raise Ambiguity(doubt, "duration_unit", ("s", "ms", "us", "ns"))


def failed_seconds(cell: str) -> float:
    """The time in nginx's list of upstreams that went to tries which failed."""
    failed = re.findall(r"([\d.]+), ", cell) if _UPSTREAMS.fullmatch(cell) else []
    return sum(map(float, failed))


def _spelt_seconds(cell: str) -> float:
    if term := _TERM.fullmatch(cell):
        return float(term[1]) * _SECONDS[term[2]]
    if _UPSTREAMS.fullmatch(cell):
        # Commas part the tries of one request, of which the last did the work. Colons part the
        # requests of an internal redirect, which all did some.
        answers = [tries.rpartition(" ")[2] for tries in cell.split(" : ")]
        times = [float(answer) for answer in answers if answer != "-"]
        return sum(times) if times else math.nan
    if _TERMS.fullmatch(cell):
        return sum(float(number) * _SECONDS[unit] for number, unit in _TERM.findall(cell))
    with suppress(ValueError):
        if cell.strip()[-1:].isalpha():
            return units.DURATION.parse(cell)
    return math.nan
