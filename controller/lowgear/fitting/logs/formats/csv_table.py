"""CSV with a header."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from lowgear.files.tables.csv_table import ColumnError, CsvTable, find_column
from lowgear.fitting.logs.columns import is_header
from lowgear.fitting.logs.lines import Lines
from lowgear.fitting.logs.log import Blocks, Log
from lowgear.fitting.options import FitOptions


class _CsvRows:
    def __init__(self, sample: Sequence[str], options: FitOptions) -> None:
        self._options = options
        table = self._table([Lines(1, list(sample))])
        self.columns, self.point_is_usual = table.columns, table.point_is_usual

    def _table(self, batches: Iterable[Lines]) -> CsvTable:
        pieces = ("\n".join([*lines.texts, ""]) for lines in batches)
        return CsvTable(pieces, lambda row: is_header(row, self._options))

    def blocks(self, batches: Iterable[Lines], wanted: Sequence[str]) -> Blocks:
        table = self._table(batches)
        for block in table.blocks([find_column(name, table.columns) for name in wanted]):
            yield block, None


def recognise(sample: Sequence[str], options: FitOptions) -> Log | None:
    try:
        rows = _CsvRows(sample, options)
    except ColumnError:
        return None
    # Prose and other logs have commas too, but not the same number in most lines.
    filled = [text for text in sample if text.strip()]
    width = len(rows.columns)
    regular = sum(any(text.count(mark) == width - 1 for mark in ",;\t|") for text in filled)
    named = width > 1 and not any(re.search(r'[{}"]|\d:\d', column) for column in rows.columns)
    numbered = any(re.search(r'(?:^|[,;\t|]) *"?\d', text) for text in filled[1:])
    if is_header(rows.columns, options) or (named and numbered and 2 * regular > len(filled)):
        return Log("CSV", rows)
    return None
