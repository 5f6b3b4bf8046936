"""Decide which columns of a log hold the time, the size and the application of a request."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from lowgear.fitting.settings import Settings, Stamp
from lowgear.fleet.table import ColumnError, columns_called, find_column
from lowgear.fleet.timestamps import TimeUnit, split_unit
from lowgear.fleet.wording import listed, quoted

# Usual names without their punctuation and unit, the most telling first.
_NGINX_TIMES = ("msec", "timeiso8601", "timelocal")
_END_TIMES = ("endtime", "end", "endedat", "finishedat", "completedat")
_TIMES = (
    *("starttime", "start", "startedat", "startutc", "arrivaltime", "arrival", "requestdate"),
    *("msec", "timestamp", "ts", "time", "datetime", *_NGINX_TIMES, *_END_TIMES, "date", "t"),
)
_DURATIONS = (
    *("cputime", "cpu", "servicetime", "requesttime", "duration", "latency", "responsetime"),
    *("elapsed", "timetaken", "took", "upstreamresponsetime", "tr"),
)
_PATHS = ("path", "uri", "requesturi", "requestpath", "url", "request", "route", "endpoint")
# The units that nginx and HAProxy give their timers.
_UNITS: dict[str, TimeUnit] = {
    "request_time": "s",
    "upstream_response_time": "s",
    "upstream_header_time": "s",
    "Tr": "ms",
    "Ta": "ms",
}


@dataclass(frozen=True)
class Layout:
    """Indexes into a log's columns, and what their values mean."""

    time: int
    size: int  # a duration, or work
    group: int | None
    is_duration: bool
    duration_unit: TimeUnit | None
    stamp: Stamp

    @property
    def wanted(self) -> list[int]:
        return [self.time, self.size] + ([] if self.group is None else [self.group])


def is_header(row: Sequence[str], settings: Settings) -> bool:
    size = settings.work or settings.duration
    return all(
        columns_called(name, row) if name else _usual(row, stems) is not None
        for name, stems in ((settings.time, _TIMES), (size, ("work", *_DURATIONS)))
    )


def choose_layout(columns: Sequence[str], settings: Settings) -> Layout:
    time = _column(columns, settings.time, _TIMES, "--time")
    named = settings.work or settings.duration
    size = _column(columns, named, ("work", *_DURATIONS), "--duration or --work")
    stem, unit = split_unit(columns[size])
    is_duration = not settings.work and (bool(settings.duration) or stem != "work")
    group = None
    if settings.by or settings.prefixes:
        group = _column(columns, settings.by, _PATHS, "--by")
    ends = split_unit(columns[time])[0] in _NGINX_TIMES + _END_TIMES
    stamp = settings.stamp or ("end" if ends else "start")
    if stamp == "end" and not is_duration and not settings.speed:
        raise ColumnError(
            f"{quoted(columns[time])} stamps the end of each request. Add --speed, so that its "
            "start follows from its work, or --stamp start."
        )
    if is_duration and not settings.speed:
        raise ColumnError(
            f"to turn the durations in {quoted(columns[size])} into work, add the clock speed "
            "that the servers ran at, such as --speed 2.4GHz."
        )
    unit = settings.duration_unit or unit or _timer_unit(columns[size])
    return Layout(time, size, group, is_duration, unit, stamp)


def _timer_unit(column: str) -> TimeUnit | None:
    return _UNITS.get(column) or _UNITS.get(column.casefold())


def _column(columns: Sequence[str], name: str | None, stems: Sequence[str], flag: str) -> int:
    name = name or _usual(columns, stems)
    if name is None:
        raise ColumnError(f"name one of the columns {listed(columns)} with {flag}.")
    return find_column(name, columns)


def _usual(columns: Sequence[str], stems: Sequence[str]) -> str | None:
    by_stem = {split_unit(column)[0]: column for column in reversed(columns)}
    return next((by_stem[stem] for stem in stems if stem in by_stem), None)
