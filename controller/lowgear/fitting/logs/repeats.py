"""Find lines that were logged, shipped or given more than once.

Two real requests may leave the same line, and often do where the clock has whole seconds. To drop
those would understate the load, so a twin is dropped only where chance cannot explain it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lowgear.fleet.model import Floats, Ints

_COPIES = (2, 2, 2, 3, 3, 5, 7)  # the factors of any likely number of copies
_CERTAINTY_BITS = 16
_VARIED_SIZES = 8
_FEW_TWINS = 2
_BEYOND_CHANCE = 10
_NOTICEABLE = 0.01
_SECOND = 1e6


@dataclass(frozen=True)
class Repeats:
    rows: Ints  # to be dropped, in order
    suspects: int = 0  # twins that are kept, though they may be repeats


def find_repeats(keys: Ints, stamps: Floats, sizes: Floats) -> Repeats:
    """Rows have equal keys if their lines are the same."""
    rows = _rows_with_twins(keys)
    if not len(rows):
        return Repeats(rows)
    rows = rows[np.argsort(keys[rows], kind="stable")]
    is_first = np.append(True, np.diff(keys[rows]) != 0)
    starts = np.flatnonzero(is_first)
    counts, firsts, twins = np.diff(starts, append=len(rows)), rows[starts], rows[~is_first]
    twins.sort()
    places = firsts - np.searchsorted(twins, firsts)  # among the distinct lines
    distinct = len(keys) - len(twins)
    real = _without_copied_stretches(counts, places, sizes[firsts], distinct)

    left, suspects = int((real - 1).sum()), 0
    if left > _FEW_TWINS:
        # A chance twin needs both the stamp and the size of another request.
        same_size = _pairs(sizes.copy()) / math.comb(len(sizes), 2)
        beyond_chance = left > _BEYOND_CHANCE * _pairs(stamps.copy()) * same_size
        if beyond_chance and np.any(stamps[firsts] % _SECOND):
            real = np.ones_like(real)
        elif left > _NOTICEABLE * len(keys) and (
            beyond_chance
            or (len(counts) == distinct and np.gcd.reduce(real) > 1)
            or left > _BEYOND_CHANCE * _pairs(np.delete(stamps, twins))
        ):
            suspects = left
    rank = np.arange(len(rows)) - np.repeat(starts, counts)
    return Repeats(np.sort(rows[rank >= np.repeat(real, counts)]), suspects)


def _rows_with_twins(keys: Ints) -> Ints:
    """Most logs have few, and looking up a key's low bits rules out most rows at little cost."""
    ordered = np.sort(keys)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    del ordered
    mask = 2**22 - 1
    possible = np.zeros(mask + 1, np.bool_)
    possible[repeated & mask] = True
    rows = np.flatnonzero(possible[keys & mask])
    rows = rows[np.argsort(keys[rows])]
    same = np.diff(keys[rows]) == 0
    return np.sort(rows[np.append(same, False) | np.append(False, same)]) if len(rows) else rows


def _without_copied_stretches(counts: Ints, places: Ints, sizes: Floats, distinct: int) -> Ints:
    """Divide the counts of each long stretch of varied lines whose counts share a factor.

    By chance, a line's count has a given factor at most half of the time.
    """
    real, order = counts.copy(), np.argsort(places)
    long_enough = min(distinct, distinct.bit_length() + _CERTAINTY_BITS)
    for copies in _COPIES:
        lines = order[real[order] % copies == 0]
        edges = np.concatenate([[0], np.flatnonzero(np.diff(places[lines]) != 1) + 1, [len(lines)]])
        for run in np.flatnonzero(np.diff(edges) >= long_enough):
            stretch = lines[edges[run] : edges[run + 1]]
            if len(np.unique(sizes[stretch])) >= _VARIED_SIZES:
                real[stretch] //= copies
    return real


def _pairs(values: Floats) -> float:
    """How many pairs of the values are equal. It sorts them in place."""
    values.sort()
    starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
    counts = np.diff(starts, append=len(values))
    return float(counts @ counts - len(values)) / 2
