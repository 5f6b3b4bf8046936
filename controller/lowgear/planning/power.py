"""Power that follows from a formula, with no simulation."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lowgear.fleet.fingerprint import power_fingerprint
from lowgear.fleet.model import Fleet, Floats, PowerTable, Server
from lowgear.fleet.policy import Policy


def energy_per_work(server: Server, speeds: Floats, load: float | None = None) -> Floats:
    """Above idle, for a server with that load. Without one, it is above `standing_power`."""
    cores = server.usable_cores
    per_core = (server.loaded_power(speeds) - server.active_power) / server.cores
    if load and server.active_power > server.idle_power:
        per_time = (server.active_power - server.idle_power) * _occupied(server, load, speeds)
        return np.asarray(per_core / speeds + per_time / np.minimum(load, cores * speeds))
    return (per_core + (server.active_power - server.idle_power) / cores**2) / speeds


def _occupied(server: Server, load: float, speeds: Floats) -> Floats:
    """The share of time with any request present: Erlang's formula for M/M/c."""
    from scipy.special import gammaln, pdtr, xlogy  # slow to import, and seldom needed

    cores = server.usable_cores
    busy = np.minimum(load / speeds, cores * (1 - 1e-12))
    # With Poisson terms in place of a^n / n!, which would overflow.
    all_busy = np.exp(xlogy(cores, busy) - busy - gammaln(cores + 1)) / (1 - busy / cores)
    return np.asarray(1 - np.exp(-busy) / (pdtr(cores - 1, busy) + all_busy))


def standing_power(server: Server) -> float:
    """Roughly what it costs to use a server at all, however little work it gets.

    With c cores, a share u of them busy, it is active for about 1 − (1 − u)/c of the time. That
    is exact for one core and for a full server. The part that grows with u is in `energy_per_work`.
    """
    active = (server.active_power - server.idle_power) * (1 - 1 / server.usable_cores)
    return server.idle_power - server.unused_power + active


def with_corners(server: Server, speeds: Floats) -> Floats:
    """Those speeds and the ones in the server's power table, all clipped to its range."""
    corners = [x for x, _ in server.power.loaded] if isinstance(server.power, PowerTable) else []
    return np.asarray(np.clip(np.append(speeds, corners), server.speed.min, server.speed.max))


def work_by_rung(server: Server, load: float, rungs: Floats) -> tuple[Floats, float]:
    """The part of the work that is done on each rung, and the share of time with any request.

    It is exact for Poisson arrivals of any sizes and no limit on workers, since the queue is then
    a birth-death chain.
    """
    cores = server.usable_cores
    present = np.arange(1, max(len(rungs), cores) + 1)
    rung = np.minimum(present, len(rungs)) - 1
    rates = rungs[rung] * np.minimum(present, cores)
    log_odds = np.cumsum(np.log(load / rates))  # against an empty server
    likeliest = max(log_odds.max(), 0.0)
    times = np.exp(log_odds - likeliest)
    times[-1] /= max(1 - load / rates[-1], 1e-12)
    occupied = times.sum() / (times.sum() + np.exp(-likeliest))
    return np.bincount(rung, times * rates) / (times @ rates), float(occupied)


def server_load_figures(
    server: Server, load: float, ladder: Sequence[float]
) -> tuple[float, float]:
    """A server's utilisation and mean power.

    They are exact for a plain speed without active power, and otherwise close.
    """
    idle, active, capacity = (
        server.idle_power,
        server.active_power,
        ladder[-1] * server.usable_cores,
    )
    if 0 < load < capacity and (len(ladder) > 1 or active > idle):
        rungs = np.array(ladder, float)
        parts, occupied = work_by_rung(server, load, rungs)
    else:
        rungs, parts, occupied = np.array(ladder[-1:], float), np.ones(1), float(load > 0)
    busy = min(load, capacity) * parts / rungs / server.cores
    above_active = float(busy @ (server.loaded_power(rungs) - active))
    return float(busy.sum()), idle + occupied * (active - idle) + above_active


def utilisations(fleet: Fleet, policy: Policy) -> dict[str, float]:
    """Each server's load over what it can serve at its ladder's last rung."""
    loads = policy.loads(fleet)
    return {
        s.name: loads[s.name] / (s.usable_cores * policy.ladder_of(s.name)[-1])
        for s in fleet.servers
    }


def has_exact_power(fleet: Fleet, policy: Policy) -> bool:
    """Whether the formula gives the policy's power, so that nothing relies on a stated figure."""
    active = any(server.active_power > server.idle_power for server in fleet.servers)
    return not (policy.ladders or policy.weights or active)


def modelled_power(fleet: Fleet, policy: Policy) -> float:
    """Mean power. Where the formula is not exact, the planner's simulated figure is better."""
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
        if loads[server.name]
        else resting
        for server, resting in zip(fleet.servers, policy.resting_powers(fleet), strict=True)
    )


def saving_from_sleep(fleet: Fleet, policy: Policy) -> float:
    """How much more the fleet draws if the servers that are `asleep` stay on."""
    asleep = set(policy.asleep)
    return sum(s.idle_power - s.unused_power for s in fleet.servers if s.name in asleep)
