"""Find a log's wrappings and its format, by trying each on the lines at its start."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

from lowgear.files.tables.csv_table import ColumnError
from lowgear.fitting.logs.columns import time_and_size
from lowgear.fitting.logs.formats import FORMATS, nginx
from lowgear.fitting.logs.lines import Lines
from lowgear.fitting.logs.log import Log
from lowgear.fitting.logs.wrappings import WRAPPINGS
from lowgear.fitting.logs.wrappings.wrapping import Wrapping
from lowgear.fitting.options import FitOptions
from lowgear.text import quoted

_BATCHES = (1, 3, 12)  # of about a megabyte. More are read while all may be start-up lines
_CONVINCING_LINES = 100
_TOP_LINES, _SPREAD_LINES = 100, 400
_LINE_LENGTH = 100_000
_DEEPEST = 6
_NUMERIC = re.compile(r"\s*[-+.]?\d|-$")


@dataclass(frozen=True)
class Detected:
    log: Log
    wrappings: list[str]  # the outermost first
    stamped: bool  # by a wrapping
    batches: Iterator[Lines]  # the whole log, unwrapped


@dataclass(frozen=True)
class _Layer:
    """The sample, with some wrappings taken off."""

    wrappings: tuple[Wrapping, ...]
    sample: list[str]
    stamped: bool


@dataclass(frozen=True)
class _Reading:
    """One way to read the sample."""

    layer: _Layer
    log: Log
    lines: set[int]  # those in which it finds a request


def detect(batches: Iterator[Lines], options: FitOptions) -> Detected | None:
    """None if the log is blank, as one just rotated is."""
    start: list[Lines] = []
    for count in _BATCHES:
        more = list(islice(batches, count))
        if start and not more:
            break
        start += more
        layers = list(_layers([text for lines in start for text in lines.texts]))
        best = _best(list(_readings(layers, options)), layers[-1])
        if best and len(best.lines) >= _CONVINCING_LINES:
            break
    if best is None:
        if any(text.strip() for lines in start for text in lines.texts):
            raise ColumnError(_unknown(layers[-1]))
        return detect(batches, options) if len(start) == sum(_BATCHES) else None
    batches = chain(start, batches)
    for wrapping in best.layer.wrappings:
        batches = wrapping.unwrap(batches)
    names = [wrapping.name for wrapping in best.layer.wrappings]
    return Detected(best.log, names, best.layer.stamped, batches)


def _layers(texts: list[str]) -> Iterator[_Layer]:
    """The sample as it stands, and after each wrapping comes off. Its lines keep their places."""
    step = len(texts) // _SPREAD_LINES | 1  # odd, lest it meet only every second line
    every = range(len(texts))
    rows = sorted({*every[:_TOP_LINES], *every[::step], *every[-_TOP_LINES:]})
    lines, removed = Lines(1, texts), tuple[Wrapping, ...]()
    for _ in range(_DEEPEST):
        sample = [lines.texts[row][:_LINE_LENGTH] for row in rows]
        yield _Layer(removed, sample, lines.stamps is not None)
        counts = [sum(map(wrapping.wraps, sample)) for wrapping in WRAPPINGS]
        if not any(counts):
            return
        outer = next(w for w, n in zip(WRAPPINGS, counts, strict=True) if 2 * n >= max(counts))
        lines, removed = next(outer.unwrap([lines])), (*removed, outer)


def _readings(layers: Sequence[_Layer], options: FitOptions) -> Iterator[_Reading]:
    """In order of preference: by format, and then the most unwrapped first."""
    for recognise in [nginx.recognise] if options.log_format else FORMATS:
        for depth, layer in reversed(list(enumerate(layers))):
            if log := recognise(layer.sample, options):
                lines = _requests_in(layer, log, options)
                # A wrapping that was only around other lines is none of this log's.
                outer = layers[depth - 1].sample
                if not (depth and lines) or any(layer.sample[n] != outer[n] for n in lines):
                    yield _Reading(layer, log, lines)


def _requests_in(layer: _Layer, log: Log, options: FitOptions) -> set[int]:
    try:
        time, size = time_and_size(log, layer.stamped, options)
    except ColumnError:
        return set()
    wanted = [size, time] if time in log.rows.columns else [size]
    return {
        line
        for block, _ in log.rows.blocks([Lines(0, layer.sample)], wanted)
        for line, cell, stamp in zip(block.lines, block.columns[0], block.columns[-1], strict=True)
        if _NUMERIC.match(cell) and re.search(r"\d", stamp) and 0 <= line < len(layer.sample)
    }


def _best(readings: Sequence[_Reading], innermost: _Layer) -> _Reading | None:
    """The most preferred reading of the lines that most of the log is made of."""
    most = max((reading.lines for reading in readings), key=len, default=set())
    if most:
        return next(r for r in readings if 10 * len(r.lines & most) >= len(most))
    # Reading will fail. Only the innermost text gives advice that applies.
    return next((reading for reading in readings if reading.layer is innermost), None)


def _unknown(layer: _Layer) -> str:
    texts = [text.strip() for text in layer.sample if text.strip()] or [""]
    if texts[0].startswith(("{", "[{")) or texts[0] == "[":
        return "JSON must have one object to a line. \"jq -c '.[]'\" unpacks an array."
    if texts[0].startswith("__CURSOR="):
        return "this is journald's export format. Use journalctl -o json."
    inside = f", inside its {layer.wrappings[0].name} wrapping" if layer.wrappings else ""
    return (
        f"this is not CSV or a log of requests with durations{inside}. Its lines are like "
        f"{quoted(texts[len(texts) // 2])}. Give an access log: 'lowgear fit --help' lists the "
        "formats."
    )
