"""From logs to applications, with the warnings that the operator should hear."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lowgear.errors import InputError
from lowgear.files import limits
from lowgear.fitting import arrivals
from lowgear.fitting.distributions import fit_renewal
from lowgear.fitting.logs.reading import read_logs
from lowgear.fitting.logs.requests import LogSummary, Requests
from lowgear.fitting.options import FitOptions
from lowgear.fleet.model import Floats, Renewal
from lowgear.text import counted, quoted

_SECOND = 1e6
_LATEST = 2**53  # the last microsecond that a float holds exactly
_FEW_REQUESTS = 500
_LONG_SILENCE = 0.2  # of the whole log
_MANY_ZEROS = 0.1
_MANY_UNREAD = 0.05
_IF_REQUESTS = (
    " If these are requests that no other line records, the rates are too low: give each layout "
    "of line as a file of its own."
)
_MANY_FAILURES = 0.02
_GIANT = 100  # times the size that nine in ten requests stay under
_GIANTS_SHARE = 0.2  # of all the work


@dataclass(frozen=True, eq=False)
class FittedApplication:
    name: str
    times: Floats  # sorted, in whole microseconds on the log's own clock
    works: Floats
    renewal: Renewal
    doubt: str | None  # why the distributions do it no justice
    as_trace: bool


@dataclass(frozen=True)
class Fit:
    applications: list[FittedApplication]
    period: float  # in seconds
    sources: list[LogSummary]
    warnings: list[str]


def fit_logs(paths: Sequence[Path], options: FitOptions) -> Fit:
    requests = read_logs(paths, options)
    sources = requests.sources
    _period(requests, paths)  # before spreading could invent one
    warnings = [*_to_arrivals(requests), *requests.warnings, *_source_warnings(sources)]
    period = _period(requests, paths)
    warnings += _duration_warning(requests, options, period)
    warnings += _turbo_warning(sources, options)
    streams = _split(requests)
    del requests  # ten million requests should not be held twice
    warnings += _silence_warning([times for times, _ in streams.values()], period)
    warnings += [text for name, s in streams.items() for text in _size_warnings(name, s[1])]
    applications = [
        _fitted(name, times, works, period, options)
        for name, (times, works) in streams.items()
        if works.any()
    ]
    _check_usable(applications)
    warnings += [_doubt_warning(a) for a in applications if a.doubt]
    return Fit(applications, period, sources, warnings)


def _period(requests: Requests, paths: Sequence[Path]) -> float:
    """The seconds that the requests span, and one mean gap."""
    stamps = requests.stamps.values
    count = len(stamps)
    if count < 2 or np.ptp(stamps) == 0:
        raise InputError(
            f"{', '.join(map(str, paths))}: found {counted(count, 'request')}, and a rate needs "
            "at least two at different times. Give a longer log."
        )
    if np.abs([stamps.min(), stamps.max()]).max() > _LATEST:
        raise InputError("The logs' times lie centuries from 1970. Check --time-unit.")
    return float(np.ptp(stamps)) / _SECOND * count / (count - 1)


def _to_arrivals(requests: Requests) -> list[str]:
    """Make each file's stamps the times at which its requests arrived. Return warnings."""
    stamps, coarsest = requests.stamps.values, 0.0
    traits = requests.works.values, requests.ages.values, requests.applications.values
    for seed, (_, rows) in enumerate(requests.by_source()):
        if tick := arrivals.coarse_tick(stamps[rows]):
            arrivals.spread(stamps[rows], [trait[rows] for trait in traits], tick, seed)
        coarsest = max(coarsest, tick / _SECOND)
    stamps -= requests.ages.values
    np.rint(stamps, out=stamps)
    if coarsest < 0.01:
        return []
    how = " ($msec in nginx)" if any("nginx" in s.format for s in requests.sources) else ""
    return [
        f"The log's clock ticks every {coarsest:g} s, so requests were spread at random within "
        f"each tick, and shorter bursts are lost. Log finer times if you can{how}."
    ]


def _split(requests: Requests) -> dict[str, tuple[Floats, Floats]]:
    stamps, works = requests.stamps.values, requests.works.values
    applications = requests.applications.values
    streams = {}
    for name, number in sorted(requests.grouping.numbers.items()):
        rows = applications == number
        if rows.any():
            streams[name] = stamps[rows], works[rows]
            arrivals.in_order(*streams[name])
    return streams


def _fitted(
    name: str, times: Floats, works: Floats, period: float, options: FitOptions
) -> FittedApplication:
    renewal, doubt = fit_renewal((times - times[0]) / _SECOND, works, period)
    as_trace = options.traffic == "trace" or (options.traffic == "auto" and doubt is not None)
    return FittedApplication(name, times, works, renewal, doubt, as_trace)


def _check_usable(applications: Sequence[FittedApplication]) -> None:
    if not applications:
        raise InputError("Every request has a size of 0. Log finer durations, or check the column.")
    traced = sum(len(a.times) for a in applications if a.as_trace)
    if traced > limits.TRACE_REQUESTS:
        raise InputError(
            f"The traffic needs traces of {traced:,} requests, and a fleet takes at most "
            f"{limits.TRACE_REQUESTS:,}. Give only the logs of the busiest hours."
        )


def _source_warnings(sources: Sequence[LogSummary]) -> Iterator[str]:
    yield from dict.fromkeys(source.doubt for source in sources if source.doubt)
    for source in sources:
        lines = source.requests + sum(skip.lines for skip in source.skipped)
        for skip in source.skipped:
            many_unread = skip.kind == "unreadable" and skip.lines > _MANY_UNREAD * lines
            yield (
                f"{source.file}: skipped {skip.lines:,} of {lines:,} lines, the first at line "
                f"{skip.first_line:,}: {skip.cause}.{_IF_REQUESTS if many_unread else ''}"
            )
    failed = sum(skip.lines for s in sources for skip in s.skipped if skip.kind == "unfinished")
    share = failed / (failed + sum(source.requests for source in sources))
    if share > _MANY_FAILURES:
        yield (
            f"{share:.0%} of the requests got no whole answer from a server, and are not in the "
            "rates. If the servers should have answered them, the real load is higher."
        )


def _duration_warning(requests: Requests, options: FitOptions, period: float) -> Iterator[str]:
    timed = [source.size for source in requests.sources if source.size_unit != "gigacycles"]
    if options.speed and any("cpu" not in column.casefold() for column in timed):
        seconds = requests.works.values.sum() / options.speed / options.scale
        yield (
            "Durations logged under load include waiting for a worker, a core, a disk or another "
            "service, so the work may be several times too high, and look bursty. On average "
            f"{seconds / period:.3g} requests were in progress; trust the work only if that is "
            "well below the number of cores. Otherwise log each request's CPU time, and name "
            "that column with --duration."
        )
    elif timed:
        yield (
            "A handler's CPU time leaves out accepting, parsing and answering, and a tenth more "
            "work can double the late share. `lowgear status` gives the real work of a request: "
            "fit again with --scale to match it."
        )


def _turbo_warning(sources: Sequence[LogSummary], options: FitOptions) -> Iterator[str]:
    if any(source.size_unit != "gigacycles" for source in sources):
        yield (
            "The logs were probably written under turbo. If the servers ran faster than "
            f"{options.speed:g} GHz, the work is understated and the plan will be too slow. For "
            "--speed, use turbostat's Bzy_MHz or perf stat's cycles per second under load."
        )


def _silence_warning(streams: Sequence[Floats], period: float) -> Iterator[str]:
    occupied = np.zeros(101, np.bool_)
    origin = min(times[0] for times in streams)
    edges = origin + np.arange(102) * period * _SECOND / 100
    for times in streams:
        occupied |= np.diff(np.searchsorted(times, edges)) > 0
    silent = 1 - occupied[:100].mean()
    if silent > _LONG_SILENCE and sum(map(len, streams)) >= _FEW_REQUESTS:
        yield (
            f"No request arrived in {silent:.0%} of the {period:,.0f} s that the logs span. If a "
            "log is missing or a stamp is wrong, the rates are too low."
        )


def _size_warnings(name: str, works: Floats) -> Iterator[str]:
    zeros = 1 - np.count_nonzero(works) / len(works)
    if zeros == 1:
        yield f"{quoted(name)} is left out: all {len(works):,} of its requests have a size of 0."
    elif zeros > _MANY_ZEROS:
        yield f"{quoted(name)}: {zeros:.0%} of the sizes are 0. The log is too coarse for them."
    elif len(works) < _FEW_REQUESTS:
        yield f"{quoted(name)} has only {counted(len(works), 'request')}, so its figures are rough."
    usual = np.quantile(works[:: len(works) // 100_000 + 1], 0.9)
    giants = works[works > _GIANT * usual]
    if usual and giants.sum() > _GIANTS_SHARE * works.sum():
        yield (
            f"{quoted(name)}: {giants.sum() / works.sum():.0%} of the work is in "
            f"{counted(len(giants), 'request')} of over {_GIANT} times the usual size. If these "
            "are streams or long polls, the figures are wrong: remove their lines."
        )


def _doubt_warning(application: FittedApplication) -> str:
    outcome = (
        "It is written as a trace."
        if application.as_trace
        else "A plan made on its distributions may miss the objective."
    )
    return f"No distribution suits {quoted(application.name)}: {application.doubt}. {outcome}"
