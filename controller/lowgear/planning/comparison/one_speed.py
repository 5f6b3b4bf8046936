"""The best that an operator can do by hand: least requests, with one speed for all servers."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from lowgear.errors import PlanningError
from lowgear.fleet.model import Fleet
from lowgear.planning.baselines import least_requests_at, short_run
from lowgear.planning.groups import like_servers
from lowgear.simulation import schedule
from lowgear.simulation.outcome import Lateness, Outcome
from lowgear.simulation.simulator import least_requests_fleet, pairs_in_use, simulate
from lowgear.simulation.totals import summarise
from lowgear.text import percent

_RESOLUTION = 0.005  # between the speeds that are tried, where a server takes any speed
_LATE_REQUESTS = 10_000  # for each objective in a run, which puts its error at a few per cent
_FEWEST_LATE = 1000  # whatever the effort
_MARGIN = 0.04  # of a late share. On a trace, the order of the first ties moves it by about this
_SPEEDS_AT_A_TIME = 12


def cheapest_speed(fleet: Fleet, seed: int, effort: float) -> float:
    """The speed of least power at today's traffic that holds with the fleet's headroom.

    Every run meets the same requests, so noise hardly changes the order of two speeds.
    """
    raised = fleet.with_traffic(1 + fleet.planning.headroom)
    requests = _run_length(fleet, effort)

    @cache
    def miss_at(speed: float) -> str | None:
        outcome = _outcome_by_kind(raised, speed, short_run(raised, requests), seed)
        return _worst_miss(outcome, traced=schedule.requests_per_lap(fleet) > 0)

    @cache
    def power_at(speed: float) -> float:
        policy = least_requests_at(fleet, speed)
        return simulate(fleet, policy, requests=short_run(fleet, requests / 20), seed=seed).power

    speeds = _speeds_to_try(fleet)
    fast_enough = speeds[bisect_left(speeds, True, key=lambda speed: not miss_at(speed)) :]
    if not fast_enough:
        more = f" and {percent(fleet.planning.headroom)} more traffic" * bool(
            fleet.planning.headroom
        )
        raise PlanningError(f"No single speed holds. At full speed{more}, {miss_at(speeds[-1])}.")
    # A faster server is idle for longer, which can save more than the speed costs.
    cheapest = _least(fast_enough, power_at)
    return fast_enough[0] if miss_at(cheapest) else cheapest


def _speeds_to_try(fleet: Fleet) -> list[float]:
    ranges = {server.speed for server in fleet.servers}
    speeds = {speed for own in ranges for speed in (own.min, *own.steps, own.max)}
    if stepless := [own for own in ranges if not own.steps]:
        low, high = min(own.min for own in stepless), max(own.max for own in stepless)
        count = math.ceil(math.log(high / low) / _RESOLUTION)
        speeds.update(float(f"{speed:.4g}") for speed in np.geomspace(low, high, count + 1)[1:-1])
    return sorted(speeds)


def _run_length(fleet: Fleet, effort: float) -> float:
    """Enough to judge the objective with the fewest late requests, and well under a full run."""
    cores = sum(server.usable_cores for server in fleet.servers)
    rate = sum(application.rate for application in fleet.applications)
    late_shares = [a.slo.violation * a.rate / rate for a in fleet.applications if a.slo]
    late_shares += [
        slo.violation * len(kind) * kind[0].usable_cores / cores
        for kind in like_servers(fleet)
        if (slo := fleet.objective_of(kind[0]))
    ]
    wanted = max(effort * _LATE_REQUESTS, _FEWEST_LATE) / min(late_shares)
    return min(wanted, max(effort, 1) * schedule.default_requests(fleet) / 4)


def _outcome_by_kind(fleet: Fleet, speed: float, requests: int, seed: int) -> Outcome:
    """Like servers count as one, or else the unluckiest of a large pool would set the speed."""
    policy, kinds = least_requests_at(fleet, speed), like_servers(fleet)
    pairs = pairs_in_use(fleet, policy)
    thresholds = pairs.thresholds(fleet, [1.0])
    totals = schedule.run(
        fleet,
        lambda lane: least_requests_fleet(fleet, policy, pairs, thresholds, lane),
        requests,
        seed,
    )
    place = {server.name: index for index, kind in enumerate(kinds) for server in kind}
    kind_of = np.array([place[server.name] for server in fleet.servers])
    sizes = np.bincount(kind_of)
    return summarise(
        replace(fleet, servers=tuple(kind[0] for kind in kinds)),
        replace(pairs, servers=kind_of[pairs.servers]),
        replace(
            totals,
            energy=np.bincount(kind_of, totals.energy) / sizes,
            busy_time=np.bincount(kind_of, totals.busy_time) / sizes,
        ),
        [kind[0].idle_power for kind in kinds],
    )


def _worst_miss(outcome: Outcome, *, traced: bool) -> str | None:
    """In words, the objective that is furthest from clearly holding. None if all do."""

    def at_most(found: Lateness) -> float:
        # In a few passes of a trace, the interval shows the trace's own ups and downs, not noise.
        return max(found.violation * (1 + _MARGIN), 0.0 if traced else found.interval[1])

    misses = [
        (at_most(found) / found.allowed, name, found.violation, found.allowed)
        for name, found in (*outcome.servers.items(), *outcome.applications.items())
        if found.allowed and found.requests and at_most(found) > found.allowed
    ]
    if not misses:
        return None
    _, name, late, allowed = max(misses)
    close = ", which is too close to call" if late <= allowed else ""
    return f"{name} has {percent(late)} late where {percent(allowed)} may be{close}"


def _least(speeds: Sequence[float], cost: Callable[[float], float]) -> float:
    """Look over the whole range, since a measured table can have several dips, and then closer."""

    def best_between(first: int, last: int) -> int:
        places = np.linspace(max(first, 0), min(last, len(speeds) - 1), _SPEEDS_AT_A_TIME)
        return min(map(int, places.round()), key=lambda place: cost(speeds[place]))

    rough, gap = best_between(0, len(speeds)), len(speeds) // _SPEEDS_AT_A_TIME
    return min(speeds[rough], speeds[best_between(rough - gap, rough + gap)], key=cost)
