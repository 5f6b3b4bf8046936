"""`power.active`: what a host draws with any request, before the cost of its busy cores.

The first busy core wakes what all cores share, such as the caches, the fabric and the memory. So
power is a step and then a slope. The step is a small difference between two noisy readings, and
is taken several times.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean, median

# A step is left out unless it is above both of these.
LEAST_DEVIATIONS = 3
LEAST_SHARE_OF_IDLE = 0.02
DEVIATIONS_PER_MAD = 1.4826  # of a normal distribution, whose median absolute deviation is known


@dataclass(frozen=True)
class FirstCore:
    """Watts at one speed. Each reading with one busy core was taken between two idle ones."""

    idle: Sequence[float]
    busy: Sequence[float]

    def active_power(self, loaded: float, cores: int) -> float | None:
        """None if it cannot be told from idle. `loaded` is with all cores busy, at that speed.

        A busy reading is compared with its two neighbours, which takes out a drift as the host
        warms. Medians take out the odd reading that some other process spoiled.
        """
        idle = median(self.idle)
        rises = [
            busy - fmean(near) for busy, near in zip(self.busy, pairwise(self.idle), strict=True)
        ]
        first = median(rises)
        noise = DEVIATIONS_PER_MAD * median(abs(rise - first) for rise in rises)
        each_later = max(0.0, (loaded - idle - first) / (cores - 1))
        step = first - each_later
        if step <= max(LEAST_DEVIATIONS * noise, LEAST_SHARE_OF_IDLE * idle):
            return None
        return round(idle + step, 2)
