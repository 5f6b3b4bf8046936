"""Power that follows from a formula, with no simulation."""

from __future__ import annotations

from lowgear.fleet.model import Fleet
from lowgear.fleet.policy import Policy


def utilisations(fleet: Fleet, policy: Policy) -> dict[str, float]:
    """Each server's mean share of busy cores, were it to run at its highest planned speed."""
    loads = policy.loads(fleet)
    return {s.name: loads[s.name] / (s.cores * policy.speeds[s.name]) for s in fleet.servers}


def modelled_power(fleet: Fleet, policy: Policy) -> float:
    """Mean power. No formula covers a ladder, so there it is the policy's own simulated figure."""
    if policy.ladders and policy.power is not None:
        return policy.power
    busy = utilisations(fleet, policy)
    return sum(s.mean_power(policy.speeds[s.name], min(1.0, busy[s.name])) for s in fleet.servers)
