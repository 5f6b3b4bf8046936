"""Read logs into arrays, and account for every line."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from lowgear.errors import InputError
from lowgear.files.decoding import open_text, whole_lines
from lowgear.files.garbage_collection import collector_paused
from lowgear.files.tables.csv_table import ColumnError
from lowgear.files.tables.numbers import Ambiguity
from lowgear.fitting.grouping import Grouping
from lowgear.fitting.logs.detection import detect
from lowgear.fitting.logs.file_reader import FileReader
from lowgear.fitting.logs.lines import numbered
from lowgear.fitting.logs.repeats import find_repeats
from lowgear.fitting.logs.requests import LogSummary, Origins, Requests, Skipped
from lowgear.fitting.logs.zones import zone_warnings
from lowgear.fitting.options import FitOptions
from lowgear.fleet.model import Floats


def read_logs(paths: Sequence[Path], options: FitOptions) -> Requests:
    if len(set(map(os.path.realpath, paths))) < len(paths):
        raise InputError("A log is named twice, which would double its traffic. Name it once.")
    requests, origins = Requests(Grouping(options)), Origins()
    for path in paths:
        _read_file(path, options, requests, origins)
    nothing_read = not len(requests.stamps.values)
    for source in requests.sources:
        # One of many files may hold only failed requests. It may not be unreadable.
        if nothing_read or all(skip.kind == "unreadable" for skip in source.skipped):
            _check_used(source)
    _check_zones(requests)
    if not options.keep_repeats:
        _drop_repeats(requests, origins)
    return requests


def _read_file(path: Path, options: FitOptions, requests: Requests, origins: Origins) -> None:
    try:
        with open_text(path) as stream, collector_paused():
            # Truncating a log that is still open leaves NULs in it, and so does a crash.
            if found := detect(numbered(whole_lines(stream, path, drop="\0")), options):
                requests.sources.append(FileReader(found, options, requests, origins).read(path))
    except ColumnError as error:
        raise InputError(f"{path}: {error}") from error
    except Ambiguity as doubt:
        flag = "--" + doubt.setting.replace("_", "-")
        choices = " or ".join(f"{flag} {choice}" for choice in doubt.choices)
        fix = f"Add {choices}." if choices else "Write them all alike."
        raise InputError(f"{path}: {doubt}. {fix}") from doubt


def _check_used(source: LogSummary) -> None:
    if source.skipped and not source.requests:
        worst = max(source.skipped, key=lambda skip: skip.lines)
        unreadable = worst.kind == "unreadable"
        fix = "Check the columns and the format." if unreadable else "Give a log of normal service."
        raise InputError(
            f"{source.file}: no line could be used. Line {worst.first_line}: {worst.cause}. {fix}"
        )


def _check_zones(requests: Requests) -> None:
    zoned: dict[str, Floats] = {}
    local: dict[str, Floats] = {}
    for source, rows in requests.by_source():
        if source.requests:
            (zoned if source.zoned else local)[source.file] = requests.stamps.values[rows]
    requests.warnings += zone_warnings(zoned, local)


def _drop_repeats(requests: Requests, origins: Origins) -> None:
    repeats = find_repeats(origins.keys.values, requests.stamps.values, requests.works.values)
    if repeats.suspects:
        requests.warnings.append(
            f"{repeats.suspects:,} lines repeat an earlier line. They may be real requests, so "
            "they were kept. If they were logged twice, the rates are too high: remove them."
        )
    if not len(repeats.rows):
        return
    for source, rows in list(requests.by_source()):
        own = repeats.rows[(repeats.rows >= rows.start) & (repeats.rows < rows.stop)]
        if len(own):
            cause = "an earlier line is repeated (--keep-repeats keeps these)"
            first = int(origins.numbers.values[own[0]])
            source.skipped.append(Skipped(cause, "repeated", first, len(own)))
            source.requests -= len(own)
    for column in (requests.stamps, requests.ages, requests.works, requests.applications):
        column.drop(repeats.rows)
