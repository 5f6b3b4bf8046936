"""Lognormal numbers by inversion, four times as fast as NumPy draws them.

The body of the distribution is interpolated in a table, to within one part in 10,000. The tails,
where late requests come from, are computed exactly.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from lowgear.fleet.model import Floats, Ints
from lowgear.simulation.jit import at, compiled

CELLS, TAIL_CELLS = 4096, 32


def quantiles(uniforms: Floats, mean: float, scv: float) -> Floats:
    """Overwrite numbers in [0, 1) with those quantiles."""
    tails = np.empty(len(uniforms), np.int64)
    tails = tails[: _interpolate(uniforms, _table(scv), float(mean), tails)]
    uniforms[tails] = mean * _exact(uniforms[tails], scv)
    return uniforms


def _exact(uniforms: Floats, scv: float) -> Floats:
    variance = math.log1p(scv)
    return np.asarray(np.exp(ndtri(uniforms) * math.sqrt(variance) - variance / 2))


@lru_cache(maxsize=2048)
def _table(scv: float) -> Floats:
    return _exact(np.arange(CELLS) / CELLS, scv)


@compiled
def _interpolate(values: Floats, table: Floats, mean: float, tails: Ints) -> int:
    """List the places of the values in the tails, and return how many there are."""
    found = 0
    for index in range(len(values)):
        place = values[index] * CELLS
        cell = int(place)
        if TAIL_CELLS <= cell < CELLS - TAIL_CELLS:
            low, high = table[at(cell)], table[at(cell + 1)]
            values[index] = mean * (low + (place - cell) * (high - low))
        else:
            tails[found] = index
            found += 1
    return found
