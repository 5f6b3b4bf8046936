"""Shares that even out utilisation: the first start of every search."""

from __future__ import annotations

import numpy as np

from lowgear.errors import InfeasibleError
from lowgear.fleet.model import Floats
from lowgear.planning.layout import Layout


def balanced_shares(layout: Layout) -> Floats:
    """Even as nearly as the applications' hosts allow. Refuses an overloaded fleet."""
    _require_hosts(layout)
    shares = layout.normalised(layout.capacity[layout.group])
    for _ in range(200):  # proportional fitting, which also evens out the other servers
        utilisation = layout.by_group(shares * layout.load) / layout.capacity
        shares = layout.normalised(shares / np.maximum(utilisation[layout.group], 1e-300))
    if (layout.by_group(shares * layout.load) / layout.capacity).max() < 0.95:
        return shares
    from lowgear.planning.feasibility import least_loading_shares  # imports SciPy

    return least_loading_shares(layout)


def _require_hosts(layout: Layout) -> None:
    hosts = layout.by_application(np.ones(len(layout.group)))
    for index in np.flatnonzero((hosts == 0) & (layout.mass > 0)):
        name = layout.fleet.applications[index].name
        raise InfeasibleError(
            f"No server may host {name}. Add it to a server's `applications`, or remove it."
        )
