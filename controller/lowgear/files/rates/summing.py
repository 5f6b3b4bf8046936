"""Add up the series of one application, such as those of its instances, from the past alone.

A series that stops may have a gap, or its instance may be gone. What tells them apart at the
time is whether the other series take up its traffic.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from lowgear.files.rates.series import Series
from lowgear.fleet.model import Floats
from lowgear.text import counted, quoted

_LONGEST_GAP = 3600.0
_TAKEN_UP = 0.5  # of the traffic that stopped
_DUE = 0.9  # of a series' step, since its times may waver


def summed(application: str, series: Sequence[Series], notes: list[str]) -> tuple[Floats, Floats]:
    """The times at which any series has a value, and the total at each."""
    samples = [(s.times[known], s.values[known]) for s in series if (known := s.values >= 0).any()]
    if len(samples) < 2:
        return samples[0] if samples else (np.empty(0), np.empty(0))
    times = np.unique(np.concatenate([own for own, _ in samples]))
    total = np.zeros(len(times))
    stops: dict[int, list[tuple[int, float]]] = defaultdict(list)  # by row: its end, and the rate
    for own, values in samples:
        starts = np.searchsorted(times, own)
        ends = np.append(starts[1:], len(times))
        # A value is good until the next is due, as series need not share their times.
        steps = np.minimum.accumulate(np.diff(own, prepend=-np.inf))
        steps[0] = 0
        dues = np.clip(np.searchsorted(times, own + _DUE * steps), starts + 1, ends)
        rows = np.arange(starts[0], len(times))
        latest = np.repeat(np.arange(len(own)), ends - starts)
        total[rows] += np.where(rows < dues[latest], values[latest], 0)
        for index in np.flatnonzero((dues < ends) & (values > 0)).tolist():
            stops[int(dues[index])].append((int(ends[index]), float(values[index])))
    notes.append(f"{quoted(application)} is the sum of {len(samples):,} series.")
    _fill_gaps(application, times, total, stops, notes)
    return times, total


def _fill_gaps(
    application: str,
    times: Floats,
    total: Floats,
    stops: dict[int, list[tuple[int, float]]],
    notes: list[str],
) -> None:
    held = gone = 0
    for row, stopped in sorted(stops.items()):
        lost = sum(rate for _, rate in stopped)
        if total[row] - (total[row - 1] - lost) >= _TAKEN_UP * lost:
            gone += len(stopped)
            continue
        held += len(stopped)
        given_up = int(np.searchsorted(times, times[row] + _LONGEST_GAP))
        for end, rate in stopped:
            total[row : min(end, given_up)] += rate
    if held:
        notes.append(
            f"A series of {quoted(application)} stops while others go on ({counted(held, 'time')})."
            " Its last rate was kept for up to an hour; after that it counts as shut down."
        )
    if gone:
        notes.append(
            f"A series of {quoted(application)} stops as others take up its traffic "
            f"({counted(gone, 'time')}). It counts as shut down until it returns."
        )
