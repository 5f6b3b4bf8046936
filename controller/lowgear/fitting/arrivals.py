"""Turn logged stamps into arrival times, in order."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lowgear.fleet.model import Floats, Ints

_TICKS = (60e6, 1e6, 1e5, 1e4, 1e3)  # microseconds
_TIED_SHARE = 0.01
_SAMPLE = 100_000
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio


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


def spread(stamps: Floats, traits: Sequence[NDArray[Any]], tick: float, seed: int) -> None:
    """Move each stamp, in place, to a random instant of its tick: all that the log can tell.

    `traits` are the other arrays that describe the requests.
    """
    order = _fixed_order(stamps, traits, tick)
    offsets = np.random.default_rng(seed).random(len(stamps))
    _narrow_outer_ticks(stamps, offsets, tick)
    offsets *= tick
    stamps[order] += np.floor(offsets, out=offsets)


def _fixed_order(stamps: Floats, traits: Sequence[NDArray[Any]], tick: float) -> Ints:
    """By tick, and then by a hash of the traits, so that the order of the lines is immaterial.

    Sorting one key is several times quicker than sorting by each trait in turn.
    """
    keys = np.zeros(len(stamps), np.uint64)
    for trait in traits:
        keys ^= trait.view(f"u{trait.itemsize}")
        keys *= _MIXER
    ticks = ((stamps - stamps.min()) / tick).astype(np.uint64)
    bits = int(ticks.max()).bit_length() + 1
    keys >>= bits
    ticks <<= 64 - bits
    keys |= ticks
    del ticks
    return np.argsort(keys)


def _narrow_outer_ticks(stamps: Floats, offsets: Floats, tick: float) -> None:
    """A log starts and ends within a tick. Filling those two would lower a short log's rate."""
    first, last = (int(np.count_nonzero(stamps == end)) for end in (stamps.min(), stamps.max()))
    inner_ticks, inner = np.ptp(stamps) / tick - 1, len(stamps) - first - last
    if inner > 0:
        usual = inner / inner_ticks
        offsets[:first] = 1 - (1 - offsets[:first]) * _share_covered(first, usual)
        offsets[-last:] *= _share_covered(last, usual)


def _share_covered(count: int, usual: float) -> float:
    """A log that was cut by the clock fills its outer ticks, so a chance shortfall is none."""
    return count / usual if count < usual - 2 * usual**0.5 else 1.0
