"""What a plan is measured against."""

from __future__ import annotations

import math
from bisect import bisect_left
from dataclasses import replace

from lowgear.fleet.model import Balancing, Fleet, SpeedRange
from lowgear.fleet.policy import MOST_WEIGHT, Policy
from lowgear.planning.balance import balanced_shares
from lowgear.planning.groups import GroupedFleet, like_servers
from lowgear.planning.power import has_exact_power, modelled_power

_REQUESTS_FOR_A_MEAN = 500_000
_REQUESTS_ON_EACH_CORE = 100  # so that the empty start of a run counts for little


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


def least_requests_at(fleet: Fleet, speed: float = math.inf) -> Policy:
    """What an operator sets by hand: every server on, weights by cores, and one speed for all.

    The shares that result are not known without a simulation, so `routing` only stands in.
    """
    weights = {}
    for name in (application.name for application in fleet.applications):
        cores = {s.name: s.usable_cores for s in fleet.servers if name in s.applications}
        scale = min(1.0, MOST_WEIGHT / max(cores.values()))
        weights[name] = {server: max(1, round(count * scale)) for server, count in cores.items()}
    return Policy(
        method="least-requests",
        power=None,
        routing={
            name: {server: weight / total for server, weight in row.items()}
            for name, row in weights.items()
            for total in [sum(row.values())]
        },
        speeds={server.name: _nearest_at_least(server.speed, speed) for server in fleet.servers},
        slo=fleet.slo,
        weights=weights,
    )


def _nearest_at_least(available: SpeedRange, speed: float) -> float:
    speed = min(max(speed, available.min), available.max)
    return available.steps[bisect_left(available.steps, speed)] if available.steps else speed


def full_speed_power(
    fleet: Fleet, balancing: Balancing, requests: int | None = None, seed: int = 0
) -> tuple[float, bool]:
    """The power with every server on and at full speed, and whether it had to be simulated."""
    policy = full_speed(fleet)  # this also refuses an overloaded fleet
    if balancing == "least-requests":
        policy = least_requests_at(fleet)
    if has_exact_power(fleet, policy):
        return modelled_power(fleet, policy), False
    from lowgear.simulation.simulator import simulate  # only now, as it imports Numba

    return simulate(fleet, policy, requests=requests or short_run(fleet), seed=seed).power, True


def short_run(fleet: Fleet, requests: float = _REQUESTS_FOR_A_MEAN) -> int:
    """About that many requests, but enough to fill the fleet, and whole passes of any trace."""
    from lowgear.simulation.schedule import requests_per_lap  # only now, as it imports Numba

    cores = sum(server.usable_cores for server in fleet.servers)
    requests, lap = max(requests, _REQUESTS_ON_EACH_CORE * cores), requests_per_lap(fleet)
    return round(math.ceil(requests / lap) * lap if lap else requests)
