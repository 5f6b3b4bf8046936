"""What a format knows about a log."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Protocol

from lowgear.files.tables.csv_table import Block
from lowgear.files.tables.timestamps import TimeUnit
from lowgear.fitting.logs.lines import Lines
from lowgear.fitting.logs.outcomes import Screen
from lowgear.fitting.options import FitOptions, Stamp

# Each block comes with the lines that it was cut from, if it has one row to a line.
Blocks = Iterator[tuple[Block, Lines | None]]

# What journald and syslog write in place of lines.
_LOSS = re.compile(r"Suppressed \d+ messages|due to rate-limiting|message repeated \d+ times")
_LOST = (
    "the system's logger says that it dropped lines. If they were requests, the rates are too "
    "low: log to a file, or turn off its rate limit and its folding of repeats"
)


class Rows(Protocol):
    columns: list[str]
    point_is_usual: bool

    def blocks(self, batches: Iterable[Lines], wanted: Sequence[str]) -> Blocks: ...


@dataclass(frozen=True)
class Log:
    """Columns that have usual names, such as `start_time` or `status`, need no mention here."""

    kind: str
    rows: Rows
    stamp: Stamp | None = None  # what a time marks, unless its column's name says
    duration: str | None = None  # the column to use by default
    units: Mapping[str, TimeUnit] = field(default_factory=dict)  # those that the program fixes
    screens: Sequence[Screen] = ()
    doubts: Sequence[str] = ()  # guesses that the operator should hear of
    advice: str | None = None  # what to do if it has no durations


# Given a sample of lines, a format returns a Log if any of them are its own.
Format = Callable[[Sequence[str], FitOptions], Log | None]


def block_of(lines: Lines, parsed: Sequence[object], columns: list[list[str]], cause: str) -> Block:
    """The block of those lines that were parsed. The rest are rejected, unless they are blank."""
    numbers = range(lines.first, lines.first + len(lines.texts))
    if all(parsed):
        return Block(numbers, columns, texts=lines.texts)
    rejected = [
        (number, _LOST if _LOSS.search(text) else cause)
        for number, text, result in zip(numbers, lines.texts, parsed, strict=True)
        if not result and text.strip()
    ]
    return Block(list(compress(numbers, parsed)), columns, rejected, compress(lines.texts, parsed))
