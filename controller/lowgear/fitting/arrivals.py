"""Turn logged stamps into arrival times, in order."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from lowgear.fleet.model import Floats

_TICKS = (60e6, 1e6, 1e5, 1e4, 1e3)  # microseconds
_TIED_SHARE = 0.01
_SAMPLE = 100_000


def in_order(times: Floats, works: Floats) -> None:
    """Sort both arrays by time, in place. Work breaks ties, so the order of lines is immaterial."""
    pairs = np.empty(len(times), np.complex128)  # NumPy sorts these by one part, then the other
    pairs.real, pairs.imag = times, works
    pairs.sort(kind="stable")
    times[:], works[:] = pairs.real, pairs.imag


def coarse_tick(stamps: Floats) -> float:
    """The resolution of the stamps if it merges requests, and otherwise 0."""
    sample = stamps[:: max(1, len(stamps) // _SAMPLE)]
    tick = next((tick for tick in _TICKS if not np.any(sample % tick)), 0.0)
    if not tick:
        return 0.0
    ordered = np.sort(stamps)
    ties = np.count_nonzero(ordered[1:] == ordered[:-1])
    return tick if ties > _TIED_SHARE * len(stamps) else 0.0


def spread(
    stamps: Floats, works: Floats, applications: NDArray[np.int16], tick: float, seed: int
) -> None:
    """Move each stamp, in place, to a random instant of its tick: all that the log can tell."""
    offsets = np.random.default_rng(seed).random(len(stamps))
    _narrow_outer_ticks(stamps, offsets, tick)
    offsets *= tick
    # Dealing them out in a fixed order keeps the order of the lines immaterial.
    stamps[np.lexsort((applications, works, stamps))] += np.floor(offsets, out=offsets)


def _narrow_outer_ticks(stamps: Floats, offsets: Floats, tick: float) -> None:
    """A log starts and ends within a tick. Filling those two would lower a short log's rate."""
    first, last = (np.count_nonzero(stamps == end) for end in (stamps.min(), stamps.max()))
    inner_ticks, inner = np.ptp(stamps) / tick - 1, len(stamps) - first - last
    if inner > 0:
        usual = inner / inner_ticks
        offsets[:first] = 1 - (1 - offsets[:first]) * min(1, first / usual)
        offsets[-last:] *= min(1, last / usual)
