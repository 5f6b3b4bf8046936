"""Dates with times of day, read a block of cells at once.

Cells that differ only in their digits share a shape. A pattern finds the fields once for each
shape, and NumPy reads the digits, so every spelling is as fast as ISO 8601.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from lowgear.files.tables.numbers import Ambiguity, factorize
from lowgear.fleet.model import Floats, Ints
from lowgear.text import quoted

DateOrder = Literal["dmy", "mdy"]

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
_DATES = (
    r"(?P<year>0000)[-/.](?P<month>00?)[-/.](?P<day>00?)",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)",
    r"(?P<first>00?)[-/.](?P<second>00?)[-/.](?P<year>0000|00)",
    rf"(?P<day>00?)[-/ ]{_NAME}[-/ ](?P<year>0000)",
    rf"{_NAME} (?P<day>00?),? (?P<year>0000)",
)
_TIME = (
    r"(?:T|:|,? +)(?P<hour>00?):?(?P<minute>00)(?::?(?P<seconds>00)(?:[.,](?P<fraction>0+))?)?"
    r"\s*(?P<half>[AP]M)?\s*"
    r"(?P<zone>(?:Z|UTC|GMT)|(?:UTC|GMT)?(?P<sign>[-+])(?P<zone_hour>00):?(?P<zone_minute>00)?)?"
)
_PATTERNS = [re.compile(rf"\s*\[?(?:[a-z]{{3}},? )?{d}{_TIME}\]?\s*", re.I) for d in _DATES]
_TO_SHAPE = str.maketrans("123456789", "0" * 9)
_FRACTION_DIGITS = 9
_YEARS = (1970, 2200)  # in which a float holds every microsecond


def is_date(cell: str) -> bool:
    return _match(cell.translate(_TO_SHAPE)) is not None


def has_zone(cell: str) -> bool:
    match = _match(cell.translate(_TO_SHAPE))
    return bool(match and match["zone"])


def _match(shape: str) -> re.Match[str] | None:
    return next(filter(None, (pattern.fullmatch(shape) for pattern in _PATTERNS)), None)


class _Fields:
    """The fields of cells that have one shape."""

    def __init__(self, match: re.Match[str], cells: Sequence[str]) -> None:
        self.example = cells[0]
        self.text = match.groupdict()
        self._match = match
        self._codes = np.frombuffer("".join(cells).encode("utf-32-le"), "<u4")
        self._codes = self._codes.reshape(len(cells), -1)

    def number(self, field: str) -> Ints:
        """The field's value in each cell; 0 if the shape lacks it."""
        value = np.zeros(len(self._codes), np.int64)
        for position in range(*self._match.span(field))[:_FRACTION_DIGITS]:
            value = value * 10 + (self._codes[:, position] - ord("0"))
        return value


class Dates:
    """Reads one column. A time with no zone counts as UTC, so this machine's zone is unused."""

    def __init__(self, order: DateOrder | None, *, zones_may_mix: bool = False) -> None:
        self._order = order
        self._zones_may_mix = zones_may_mix
        self._example_by_zoning: dict[bool, str] = {}

    @property
    def zoned(self) -> bool:
        """Whether every date so far had a time zone."""
        return False not in self._example_by_zoning

    def read(self, cells: Sequence[str]) -> Floats:
        """Microseconds since 1970 for each cell; NaN where it holds no date and time."""
        groups = [
            (rows, _Fields(match, alike))
            for shape, rows, alike in _by_shape(cells)
            if (match := _match(shape))
        ]
        self._order = self._order or _order_shown([f for _, f in groups if "first" in f.text])
        times = np.full(len(cells), np.nan)
        for rows, fields in groups:
            self._check_zoning(fields)
            times[rows] = self._days(fields) * 86_400e6 + _time_of_day(fields)
        return times

    def _check_zoning(self, fields: _Fields) -> None:
        self._example_by_zoning.setdefault(fields.text["zone"] is not None, fields.example)
        if len(self._example_by_zoning) == 2 and not self._zones_may_mix:
            zoned, bare = (quoted(self._example_by_zoning[key]) for key in (True, False))
            raise Ambiguity(f"{zoned} has a time zone and {bare} has none", "", ())

    def _days(self, fields: _Fields) -> Floats:
        year = fields.number("year") + (2000 if len(fields.text["year"]) == 2 else 0)
        if "first" in fields.text:
            first, second = fields.number("first"), fields.number("second")
            day, month = (first, second) if self._order == "dmy" else (second, first)
        elif "name" in fields.text:
            day = fields.number("day")
            month = np.full_like(day, _MONTHS.index(fields.text["name"].casefold()) + 1)
        else:
            day, month = fields.number("day"), fields.number("month")
        months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
        dates = months.astype("datetime64[D]") + (day - 1)
        real = (month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == months)
        real &= (year >= _YEARS[0]) & (year <= _YEARS[1])
        return np.where(real, dates.astype(np.int64), np.nan)


def _by_shape(cells: Sequence[str]) -> Iterator[tuple[str, Ints, Sequence[str]]]:
    """Yield each shape, with the indexes and the text of the cells that have it."""
    shape = cells[0].translate(_TO_SHAPE) if cells else ""
    if "\0".join(cells).translate(_TO_SHAPE) == "\0".join([shape] * len(cells)):
        yield shape, np.arange(len(cells)), cells
        return
    shapes, codes = factorize([cell.translate(_TO_SHAPE) for cell in cells])
    for code, shape in enumerate(shapes):
        rows = np.flatnonzero(codes == code)
        yield shape, rows, [cells[row] for row in rows.tolist()]


def _order_shown(groups: list[_Fields]) -> DateOrder | None:
    """Which of day and month comes first, as shown by a value above 12."""
    if not groups:
        return None
    day_first = any(fields.number("first").max() > 12 for fields in groups)
    month_first = any(fields.number("second").max() > 12 for fields in groups)
    if day_first == month_first or any(len(fields.text["year"]) == 2 for fields in groups):
        doubt = f"the date in {quoted(groups[0].example)} may have the day or the month first"
        raise Ambiguity(doubt, "date_order", ("dmy", "mdy"))
    return "dmy" if day_first else "mdy"


def _time_of_day(fields: _Fields) -> Floats:
    """Microseconds after midnight UTC."""
    hour, minute, second = (fields.number(field) for field in ("hour", "minute", "seconds"))
    half = fields.text["half"]
    real = (hour <= (12 if half else 23)) & (minute < 60) & (second <= 60)
    if half:
        hour = hour % 12 + (12 if half.upper() == "PM" else 0)
    offset = fields.number("zone_hour") * 60 + fields.number("zone_minute")
    minutes = hour * 60 + minute + (offset if fields.text["sign"] == "-" else -offset)
    digits = min(len(fields.text["fraction"] or ""), _FRACTION_DIGITS)
    fraction = np.rint(fields.number("fraction") * 10.0 ** (6 - digits))
    return np.where(real, (minutes * 60 + second) * 1e6 + fraction, np.nan)
