"""Decide which columns of a log hold the time, the size and the application of a request."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from lowgear.files.tables.csv_table import ColumnError, columns_called, find_column
from lowgear.files.tables.timestamps import split_unit
from lowgear.fitting.logs.log import Log
from lowgear.fitting.logs.outcomes import Screen, usual_screens
from lowgear.fitting.options import FitOptions, Stamp
from lowgear.text import choices, quoted

WRAPPING_TIME = "logged_at"  # the column that a wrapping's stamps add to a log

# Usual names without their punctuation and unit, the most telling first.
_START_TIMES = (
    *("starttime", "start", "startedat", "startutc", "startlocal", "arrivaltime", "arrival"),
    *("requestdate", "requestcreationtime"),
)
_NGINX_TIMES = ("msec", "timeiso8601", "timelocal")
_END_TIMES = ("endtime", "end", "endedat", "finishedat", "completedat")
_TIMES = (
    *_START_TIMES,
    *("msec", "timestamp", "ts", "time", "datetime", *_NGINX_TIMES, *_END_TIMES, "date", "t"),
    "loggedat",
)
_WHOLE_DURATIONS = (
    *("requesttime", "duration", "latency", "responsetime", "elapsed", "timetaken", "took"),
    "dur",
)
_SIZES = ("work", "cputime", "cpu", "servicetime", *_WHOLE_DURATIONS, "upstreamresponsetime", "tr")
_PATHS = ("path", "uri", "requesturi", "requestpath", "url", "request", "route", "endpoint")


@dataclass(frozen=True)
class ChosenColumns:
    time: str
    stamp: Stamp
    size: str  # a duration, or work
    is_duration: bool
    elapsed: str | None  # from the request's start to its stamp, where that is not `size`
    tries: str | None  # nginx's time at each upstream, where `size` includes the failed ones
    group: str | None
    screens: list[Screen]

    @property
    def wanted(self) -> list[str]:
        names = [self.size, self.time, self.elapsed, self.tries, self.group]
        return list(dict.fromkeys([*filter(None, names), *(s.column for s in self.screens)]))


def has_size(columns: Sequence[str], options: FitOptions) -> bool:
    return _has(columns, options.work or options.duration, _SIZES)


def is_header(row: Sequence[str], options: FitOptions) -> bool:
    return has_size(row, options) and _has(row, options.time, _TIMES)


def time_and_size(log: Log, stamped: bool, options: FitOptions) -> tuple[str, str]:
    """`stamped` says whether a wrapping gives the lines a time."""
    columns = log.rows.columns
    named = options.work or options.duration or log.duration
    if log.advice and not named and not has_size(columns, options):
        raise ColumnError(log.advice)
    times = [*columns, WRAPPING_TIME] if stamped and WRAPPING_TIME not in columns else columns
    time = _column(times, options.time, _TIMES, "--time")
    return time, _column(columns, named, _SIZES, "--duration or --work")


def choose_columns(log: Log, stamped: bool, options: FitOptions) -> ChosenColumns:
    columns = log.rows.columns
    time, size = time_and_size(log, stamped, options)
    stem = split_unit(size)[0]
    is_duration = not options.work and (bool(options.duration) or stem != "work")
    stamp = options.stamp or _stamp(time, log)
    if stamp == "end" and not is_duration and not options.speed:
        raise ColumnError(
            f"{quoted(time)} stamps the end of each request. Add --speed, so that its "
            "start follows from its work, or --stamp start."
        )
    if is_duration and not options.speed:
        raise ColumnError(
            f"to turn the durations in {quoted(size)} into work, add the clock speed that the "
            "servers ran at, such as --speed 2.4GHz. With turbo, that is above their base speed."
        )
    # A slow upload counts in nginx's whole time, but ends before the request reaches an upstream.
    whole = stem in _WHOLE_DURATIONS or stem.startswith("upstream")
    splits = options.by or options.prefixes
    return ChosenColumns(
        time=time,
        stamp=stamp,
        size=size,
        is_duration=is_duration,
        elapsed=_usual(columns, _WHOLE_DURATIONS) if stamp == "end" and not whole else None,
        tries=_usual(columns, ["upstreamresponsetime"]) if stem == "requesttime" else None,
        group=_column(columns, options.by, _PATHS, "--by") if splits else None,
        screens=[s for s in (*usual_screens(columns), *log.screens) if s.column in columns],
    )


def _stamp(time: str, log: Log) -> Stamp:
    stem = split_unit(time)[0]
    if stem in _START_TIMES:
        return "start"
    if stem in _END_TIMES or time == WRAPPING_TIME:
        return "end"
    return log.stamp or ("end" if stem in _NGINX_TIMES else "start")


def _has(columns: Sequence[str], name: str | None, stems: Sequence[str]) -> bool:
    return bool(columns_called(name, columns) if name else _usual(columns, stems))


def _column(columns: Sequence[str], name: str | None, stems: Sequence[str], flag: str) -> str:
    name = name or _usual(columns, stems)
    if name is None:
        raise ColumnError(f"name one of the columns {choices(columns)} with {flag}.")
    return columns[find_column(name, columns)]


def _usual(columns: Sequence[str], stems: Sequence[str]) -> str | None:
    by_stem = {split_unit(column)[0]: column for column in reversed(columns)}
    return next((by_stem[stem] for stem in stems if stem in by_stem), None)
