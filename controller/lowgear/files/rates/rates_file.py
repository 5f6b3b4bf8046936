"""Read a file of recorded rates."""

from __future__ import annotations

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from lowgear.files.decoding import open_text, whole_lines
from lowgear.files.tables.csv_table import CsvTable, columns_called, find_column
from lowgear.files.tables.numbers import Numbers
from lowgear.files.tables.timestamps import TimeColumn
from lowgear.fleet.model import Fleet
from lowgear.fleet.rates import Rates


def load_rates(path: str | Path, fleet: Fleet) -> Rates:
    path, names = Path(path), [application.name for application in fleet.applications]
    with open_text(path) as stream:
        table = CsvTable(whole_lines(stream, path), lambda row: bool(columns_called("time", row)))
        blocks = list(table.blocks([find_column(n, table.columns) for n in ("time", *names)]))
    cells = [[cell for b in blocks for cell in b.columns[i]] for i in range(len(names) + 1)]
    numbers = Numbers(None, point_is_usual=True)
    clock = TimeColumn("time", numbers, "s", None)
    times = clock.microseconds(clock.read(cells[0])) / 1e6
    start = None if clock.numeric(cells[0]) else datetime(1970, 1, 1) + timedelta(seconds=times[0])
    edges = np.append(times, 2 * times[-1] - times[-2]) - times[0]
    return Rates(edges, dict(zip(names, map(numbers.read, cells[1:]), strict=True)), start)
