"""Read the traces that a fleet file names."""

from __future__ import annotations

import csv
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from lowgear.fleet.model import Trace
from lowgear.fleet.sections import TraceSection
from lowgear.fleet.text import open_text


def read_traces(sections: Mapping[int, TraceSection], folder: Path) -> dict[int, Trace]:
    traces = {}
    for index, section in sections.items():
        with open_text(folder / section.file) as stream:
            rows = list(csv.DictReader(stream))
        stamps = np.array([row[section.time] for row in rows], dtype="datetime64[ns]")
        times = (stamps - stamps.min()).astype(np.int64) / 1e9
        works = np.array([float(row[section.work]) for row in rows]) * section.scale
        order = np.argsort(times, kind="stable")
        period = float(times.max()) * len(rows) / (len(rows) - 1)
        traces[index] = Trace(times[order], works[order], period, Path(section.file).name)
    return traces
