"""The numbers that NumPy's SFC64 generator would give next, at three times its speed.

NumPy makes a call for each number, which came to an eighth of a whole simulation.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from lowgear.fleet.model import Floats
from lowgear.simulation.jit import compiled

_1, _3, _11, _24, _40 = map(np.uint64, (1, 3, 11, 24, 40))


def uniform_sampler(rng: np.random.Generator) -> Callable[[int], Floats]:
    """Take over from `rng`, which must not be used again."""
    state = np.array(rng.bit_generator.state["state"]["state"], np.uint64)
    return lambda size: _fill(state, np.empty(size))


@compiled
def _fill(state: NDArray[np.uint64], values: Floats) -> Floats:
    a, b, c, counter = state[0], state[1], state[2], state[3]
    for index in range(len(values)):
        bits = a + b + counter
        counter += _1
        a, b, c = b ^ (b >> _11), c + (c << _3), ((c << _24) | (c >> _40)) + bits
        values[index] = np.int64(bits >> _11) * 2.0**-53
    state[0], state[1], state[2], state[3] = a, b, c, counter
    return values
