"""Shares that even out utilisation: the first start of every search."""

from __future__ import annotations

import numpy as np

from lowgear.errors import InfeasibleError
from lowgear.fleet.model import Floats
from lowgear.planning.groups import GroupedFleet


def balanced_shares(grouped: GroupedFleet) -> Floats:
    """Even as nearly as the applications' hosts allow. Refuses an overloaded fleet."""
    _require_hosts(grouped)
    shares = grouped.normalised(grouped.capacity[grouped.group])
    for _ in range(200):  # proportional fitting, which also evens out the other servers
        utilisation = grouped.utilisation(shares)
        shares = grouped.normalised(shares / np.maximum(utilisation[grouped.group], 1e-300))
    if grouped.utilisation(shares).max() < 0.95:
        return shares
    from lowgear.planning.feasibility import least_loading_shares  # imports SciPy

    return least_loading_shares(grouped)


def _require_hosts(grouped: GroupedFleet) -> None:
    hosts = grouped.by_application(np.ones(len(grouped.group)))
    for index in np.flatnonzero((hosts == 0) & (grouped.mass > 0)):
        name = grouped.fleet.applications[index].name
        raise InfeasibleError(
            f"No server may host {name}. Add it to a server's `applications`, or remove it."
        )
