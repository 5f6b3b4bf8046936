"""Limited-memory BFGS without bounds, for large fleets.

SciPy has the same method, but with its import a whole `lowgear plan --method m2` for 2,000 servers
takes about twice as long. benchmarks/m2.py checks that: delete this file once SciPy costs less
than a third more.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

import numpy as np

from lowgear.fleet.model import Floats

Cost = Callable[[Floats], tuple[float, Floats]]  # the value and its gradient
MEMORY, MOST_STEPS, MOST_HALVINGS, PATIENCE = 6, 3000, 40, 3


def minimise(cost: Cost, point: Floats, tolerance: float) -> Floats:
    """Stop after a few steps in a row that each gain less than `tolerance`."""
    value, gradient = cost(point)
    history: deque[tuple[Floats, Floats, float]] = deque(maxlen=MEMORY)
    stalls = 0
    for _ in range(MOST_STEPS):
        step = -_scaled(gradient, history)
        for _ in range(MOST_HALVINGS):
            new_value, new_gradient = cost(point + step)
            if new_value <= value + 1e-4 * (gradient @ step):
                break
            step /= 2
        else:
            break
        change = new_gradient - gradient
        if (curvature := float(step @ change)) > 0:
            history.append((step, change, curvature))
        else:
            history.clear()
        stalls = stalls + 1 if value - new_value < tolerance else 0
        point, value, gradient = point + step, new_value, new_gradient
        if stalls == PATIENCE:
            break
    return point


def _scaled(gradient: Floats, history: deque[tuple[Floats, Floats, float]]) -> Floats:
    """The gradient times the estimate of the inverse Hessian: the two-loop recursion."""
    if not history:
        return gradient * (0.1 / max(float(np.linalg.norm(gradient)), 1e-100))
    result, weights = gradient.copy(), []
    for step, change, curvature in reversed(history):
        weights.append(step @ result / curvature)
        result -= weights[-1] * change
    _, change, curvature = history[-1]
    result *= curvature / (change @ change)
    for step, change, curvature in history:
        result += step * (weights.pop() - change @ result / curvature)
    return result
