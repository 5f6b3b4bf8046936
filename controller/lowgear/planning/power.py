"""Power that follows from a formula, with no simulation."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lowgear.fleet.fingerprint import power_fingerprint
from lowgear.fleet.model import Fleet, Floats, PowerTable, Server
from lowgear.fleet.policy import Policy


def energy_per_work(server: Server, speeds: Floats) -> Floats:
    """Above idle."""
    return (server.loaded_power(speeds) - server.idle_power) / (server.cores * speeds)


def with_corners(server: Server, speeds: Floats) -> Floats:
    """Those speeds and the ones in the server's power table, all clipped to its range."""
    corners = [x for x, _ in server.power.loaded] if isinstance(server.power, PowerTable) else []
    return np.asarray(np.clip(np.append(speeds, corners), server.speed.min, server.speed.max))


def work_by_rung(server: Server, load: float, rungs: Floats) -> Floats:
    """The part of the work that is done on each rung of a ladder.

    It is exact for Poisson arrivals of any sizes, since the queue is then a birth-death chain.
    """
    present = np.arange(1, max(len(rungs), server.cores) + 1)
    rung = np.minimum(present, len(rungs)) - 1
    rates = rungs[rung] * np.minimum(present, server.cores)
    log_odds = np.cumsum(np.log(load / rates))
    work = np.exp(log_odds - log_odds.max()) * rates
    work[-1] /= max(1 - load / rates[-1], 1e-12)
    return np.asarray(np.bincount(rung, work) / work.sum())


def server_load_figures(
    server: Server, load: float, ladder: Sequence[float]
) -> tuple[float, float]:
    """A server's utilisation and mean power: exact for a plain speed, and close for a ladder."""
    if len(ladder) == 1 or not 0 < load < ladder[-1] * server.cores:
        utilisation = min(1.0, load / (server.cores * ladder[-1]))
        return utilisation, server.mean_power(ladder[-1], utilisation)
    rungs = np.array(ladder, float)
    work = load * work_by_rung(server, load, rungs)
    power = server.idle_power + float(work @ energy_per_work(server, rungs))
    return float((work / rungs).sum()) / server.cores, power


def utilisations(fleet: Fleet, policy: Policy) -> dict[str, float]:
    """Each server's mean share of busy cores, were it to run at its ladder's last rung."""
    loads = policy.loads(fleet)
    return {s.name: loads[s.name] / (s.cores * policy.ladder_of(s.name)[-1]) for s in fleet.servers}


def modelled_power(fleet: Fleet, policy: Policy) -> float:
    """Mean power. With ladders, the planner's simulated figure is better than the formula's."""
    if policy.power is not None and _power_still_holds(fleet, policy):
        return policy.power
    return power_by_formula(fleet, policy)


def _power_still_holds(fleet: Fleet, policy: Policy) -> bool:
    """Whether the stated power was simulated for this very policy on this very fleet."""
    recorded = policy.certificate.power_fingerprint if policy.certificate else None
    return recorded is not None and recorded == power_fingerprint(fleet, policy)


def power_by_formula(fleet: Fleet, policy: Policy) -> float:
    loads = policy.loads(fleet)
    return sum(
        server_load_figures(server, loads[server.name], policy.ladder_of(server.name))[1]
        for server in fleet.servers
    )
