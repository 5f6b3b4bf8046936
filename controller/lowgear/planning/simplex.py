"""Changes of variable that let a quasi-Newton method work without constraints."""

from __future__ import annotations

import numpy as np

from lowgear.fleet.model import Floats
from lowgear.planning.groups import GroupedFleet


class ShareRoots:
    """Writes each share as a square over its application's sum of squares.

    That needs no bounds, lets a share reach zero, and gives large and small shares a like
    curvature. `importance` scales each edge by how much its application weighs in the cost.
    """

    def __init__(self, grouped: GroupedFleet, importance: Floats) -> None:
        self._grouped, self._importance = grouped, importance

    def roots(self, shares: Floats) -> Floats:
        return np.sqrt(shares * self._importance)

    def shares(self, roots: Floats) -> Floats:
        return self._grouped.normalised(roots**2)

    def gradient(self, roots: Floats, shares: Floats, by_share: Floats) -> Floats:
        """Carry a gradient with respect to the shares over to the roots."""
        grouped, tiny = self._grouped, np.finfo(float).tiny
        owner, mass = grouped.application, grouped.mass[grouped.application]
        mean = grouped.by_application(shares * by_share)[owner]
        squares = np.maximum(grouped.by_application(roots**2), tiny)[owner]
        return np.asarray(2 * roots * (by_share * mass - mean) / squares)


def soft_positive(values: Floats, knee: Floats | float) -> tuple[Floats, Floats]:
    """`values` above the knee, and a smooth positive tail below it; and the derivative.

    A search may then step past a pole, and still be shown the way back.
    """
    tail = knee / (2 * knee - np.minimum(values, knee))
    return np.where(values >= knee, values, knee * tail), tail**2
