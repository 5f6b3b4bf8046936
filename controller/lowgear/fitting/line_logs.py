"""Logs with one request to a line: JSON Lines, and text that a pattern takes apart."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

from pydantic_core import from_json

from lowgear.fleet.table import Block


@dataclass(frozen=True)
class Part:
    """A stretch of a line: a regular expression without groups, and its column if it is one."""

    pattern: str
    column: str | None = None


class PatternLog:
    point_is_usual = True

    def __init__(self, pieces: Iterator[str], parts: Sequence[Part], kind: str) -> None:
        self._pieces = pieces
        self._parts = parts
        self._kind = kind
        self._positions = [position for position, part in enumerate(parts) if part.column]
        self.columns = [part.column for part in parts if part.column]

    def blocks(self, wanted: Sequence[int]) -> Iterator[Block]:
        positions = sorted({self._positions[index] for index in wanted})
        groups = [positions.index(self._positions[index]) + 1 for index in wanted]
        # What follows the last wanted column cannot matter, and is the likeliest to vary.
        pattern = "".join(
            f"({part.pattern})" if position in positions else f"(?:{part.pattern})"
            for position, part in enumerate(self._parts[: positions[-1] + 1])
        )
        match = re.compile(pattern).match
        for first, lines in _numbered(self._pieces):
            matches = list(map(match, lines))
            found = list(filter(None, matches))
            columns = [list(map(itemgetter(group), found)) for group in groups]
            yield _block(first, lines, matches, columns, f"not in {self._kind}")


class JsonLog:
    point_is_usual = True

    def __init__(self, pieces: Iterator[str], sample: Sequence[str]) -> None:
        self._pieces = pieces
        records = filter(None, map(_record, sample))
        self._keys = list(dict.fromkeys(keys for record in records for keys in _leaves(record)))
        self.columns = [".".join(keys) for keys in self._keys]

    def blocks(self, wanted: Sequence[int]) -> Iterator[Block]:
        for first, lines in _numbered(self._pieces):
            records = _records(lines)
            found = list(filter(None, records))
            columns = [_cells(found, self._keys[index]) for index in wanted]
            yield _block(first, lines, records, columns, "not a JSON object")


def _records(lines: list[str]) -> list[dict[str, object] | None]:
    """Parse the lines as one array, which is quicker, unless some are not objects."""
    with suppress(ValueError):
        records = list(from_json(f"[{','.join(lines)}]", cache_strings="keys"))
        if len(records) == len(lines) and set(map(type, records)) == {dict}:
            return records
    return list(map(_record, lines))


def is_json(line: str) -> bool:
    return _record(line) is not None


def _record(line: str) -> dict[str, object] | None:
    try:
        record = from_json(line)
    except ValueError:
        return None
    return record if isinstance(record, dict) and record else None


def _leaves(record: dict[str, object]) -> Iterator[tuple[str, ...]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from ((key, *keys) for keys in _leaves(value))
        else:
            yield (key,)


def _cells(records: Sequence[Any], keys: tuple[str, ...]) -> list[str]:
    for key in keys:
        try:
            records = list(map(itemgetter(key), records))
        except (KeyError, TypeError):
            records = [record.get(key) if isinstance(record, dict) else None for record in records]
    if None in records:
        records = ["" if value is None else value for value in records]
    return list(map(str, records))


def _numbered(pieces: Iterator[str]) -> Iterator[tuple[int, list[str]]]:
    """Each piece's lines, after the number of the first."""
    first = 1
    for piece in pieces:
        lines = piece.split("\n")[:-1]
        yield first, lines
        first += len(lines)


def _block(
    first: int, lines: list[str], parsed: Sequence[object], columns: list[list[str]], cause: str
) -> Block:
    numbers = range(first, first + len(lines))
    if all(parsed):
        return Block(numbers, columns)
    kept = [number for number, result in zip(numbers, parsed, strict=True) if result]
    rejected = [(n, cause) for n in numbers if not parsed[n - first] and lines[n - first].strip()]
    return Block(kept, columns, rejected)
