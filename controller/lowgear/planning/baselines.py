"""What a plan is measured against."""

from __future__ import annotations

from dataclasses import replace

from lowgear.fleet.model import Fleet
from lowgear.fleet.policy import Policy
from lowgear.planning.balance import balanced_shares
from lowgear.planning.groups import GroupedFleet, like_servers
from lowgear.planning.power import modelled_power


def full_speed(fleet: Fleet) -> Policy:
    """Every server at its highest speed while busy, with shares that even out utilisation."""
    grouped = GroupedFleet(fleet, like_servers(fleet))
    policy = Policy(
        method="full-speed",
        power=None,
        routing=grouped.routing(balanced_shares(grouped)),
        speeds={server.name: server.speed.max for server in fleet.servers},
        slo=fleet.slo,
    )
    return replace(policy, power=modelled_power(fleet, policy))
