"""The requests of some logs, and the account of how each file was read."""

from __future__ import annotations

from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lowgear.fitting.grouping import Grouping
from lowgear.fitting.logs.outcomes import Kind
from lowgear.fitting.options import Stamp


@dataclass
class Skipped:
    """The lines of one file that were left out for one cause."""

    cause: str
    kind: Kind
    first_line: int
    lines: int = 0


@dataclass
class LogSummary:
    """How one file was read."""

    file: str
    format: str
    wrappings: list[str]
    time: str
    stamp: Stamp
    zoned: bool
    size: str
    size_unit: str  # "gigacycles", or a unit of time
    requests: int
    skipped: list[Skipped]
    doubt: str | None


class Column:
    """An array that grows without a copy."""

    def __init__(self, typecode: str) -> None:
        self._items: array[Any] = array(typecode)

    @property
    def values(self) -> NDArray[Any]:
        return np.frombuffer(self._items, self._items.typecode)

    def extend(self, values: NDArray[Any]) -> None:
        self._items.frombytes(values.astype(self._items.typecode, copy=False).tobytes())

    def drop(self, rows: NDArray[np.int64]) -> None:
        kept = np.delete(self.values, rows)
        self._items = array(self._items.typecode)
        self.extend(kept)


@dataclass
class Requests:
    """Every request, in the order of its file."""

    grouping: Grouping
    stamps: Column = field(default_factory=lambda: Column("d"))  # in microseconds
    ages: Column = field(default_factory=lambda: Column("f"))  # microseconds from start to stamp
    works: Column = field(default_factory=lambda: Column("d"))
    applications: Column = field(default_factory=lambda: Column("h"))
    sources: list[LogSummary] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def by_source(self) -> Iterator[tuple[LogSummary, slice]]:
        start = 0
        for source in self.sources:
            yield source, slice(start, start + source.requests)
            start += source.requests


@dataclass
class Origins:
    """The line behind each request, kept only until repeats have been found."""

    numbers: Column = field(default_factory=lambda: Column("I"))
    keys: Column = field(default_factory=lambda: Column("q"))  # equal where the lines are
