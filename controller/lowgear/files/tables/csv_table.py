"""A CSV file as people save it: any usual separator, title rows, and empty rows."""

from __future__ import annotations

import csv
import io
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, islice
from operator import itemgetter

from lowgear.files.decoding import UNDECODED
from lowgear.text import quoted, suggestion

_SEPARATORS = ",;\t|"
_TITLE_LINES = 50
_BLOCK_ROWS = 5000


class ColumnError(Exception):
    """A column cannot be found, or cannot be told from another."""


@dataclass
class Block:
    """Some rows of a file: their line numbers, and the cells of each column that was asked for."""

    lines: Sequence[int]
    columns: list[list[str]]
    rejected: list[tuple[int, str]] = field(default_factory=list)  # a line, and what is wrong
    texts: Iterable[str] = ()  # the whole of each row


def columns_called(name: str, columns: Sequence[str]) -> list[int]:
    """Exact matches, or else those that differ only in case, spacing or punctuation."""
    exact = [index for index, column in enumerate(columns) if column == name]
    return exact or [i for i, column in enumerate(columns) if _plain(column) == _plain(name)]


def _plain(name: str) -> str:
    folded = unicodedata.normalize("NFKC", name).casefold()
    return "".join(letter for letter in folded if letter.isalnum()) or name


def find_column(name: str, columns: Sequence[str]) -> int:
    found = columns_called(name, columns)
    if len(found) > 1:
        raise ColumnError(f"{len(found)} columns are called {quoted(name)}. Rename all but one.")
    if found:
        return found[0]
    legacy = any(UNDECODED in column for column in columns)
    fix = "Save the file as UTF-8." if legacy else suggestion(name, columns)
    raise ColumnError(f"there is no column {quoted(name)}. {fix}")


class CsvTable:
    def __init__(self, pieces: Iterator[str], is_header: Callable[[list[str]], bool]) -> None:
        """Find the header: the first row that `is_header` accepts, or else the widest."""
        lines = chain.from_iterable(map(io.StringIO, pieces))
        top = list(islice(lines, _TITLE_LINES))
        rows = [
            (number, separator, _header_cells(line, separator))
            for number, line in enumerate(top, start=1)
            for separator in _SEPARATORS
        ]
        widest = max(rows, key=lambda row: len(row[2]), default=(0, ",", []))
        header = next((row for row in rows if is_header(row[2])), widest)
        self._header_line, self._separator, self.columns = header
        if not self.columns:
            raise ColumnError("the file is empty.")
        self._lines = chain(top[self._header_line :], lines)
        # Where commas separate cells, nobody groups thousands with points.
        self.point_is_usual = self._separator == ","

    def blocks(self, wanted: Sequence[int]) -> Iterator[Block]:
        reader = csv.reader(
            self._lines, delimiter=self._separator, skipinitialspace=True, strict=True
        )
        ended = False
        while not ended:
            rows: list[list[str]] = []
            first = self._header_line + reader.line_num + 1
            with suppress(csv.Error):  # the rows before a broken quote are kept
                rows.extend(islice(reader, _BLOCK_ROWS))
            end = self._header_line + reader.line_num + 1
            ended = end == first
            yield self._block(rows, range(first, end), wanted)

    def _block(self, rows: list[list[str]], lines: range, wanted: Sequence[int]) -> Block:
        """Sort out the rows that were read from these lines."""
        width = len(self.columns)
        if len(rows) == len(lines) and set(map(len, rows)) == {width}:
            columns = [list(map(itemgetter(index), rows)) for index in wanted]
            if all(map(str.strip, columns[0])):
                return Block(lines, columns, texts=map("\t".join, rows))
        kept, numbers, rejected, line = [], [], [], lines.start
        for row in rows:
            text = "".join(row)
            if text.strip() and len(row) >= width and not "".join(row[width:]).strip():
                kept.append(row)
                numbers.append(line)
            elif text.strip():
                rejected.append((line, f"the row does not have the header's {width} cells"))
            line += 1 + text.count("\n")
        rejected += [(lost, "a quote is not closed properly") for lost in range(line, lines.stop)]
        columns = [[row[index] for row in kept] for index in wanted]
        return Block(numbers, columns, rejected, map("\t".join, kept))


def _header_cells(line: str, separator: str) -> list[str]:
    try:
        row = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells
