"""Which gears are worth planning: the order of hosts, their speeds, and the mixes of traffic."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from lowgear.fleet.model import Fleet, Floats, Ints, Server
from lowgear.planning.feasibility import share_at_least
from lowgear.planning.groups import Group
from lowgear.planning.power import energy_per_work, standing_power

QUIET = 0.1  # of its peak: an application's rate in the mixes that are about another
MOST_MIXED = 5  # applications; with more, only the fleet file's own mix is tested
_HOST_STEP = 0.04  # between the sizes of a large set's gears
_MOST_LATE_ALONE = 0.92  # of an allowance; any more leaves no room for requests to meet
_USUAL_LOAD = 0.7  # of the peak
_AMPLE_UTILISATION = 0.3  # of all hosts, at the peak
_LEAST_SPAN = 2.5  # from the slowest level to the ample one
_FEWEST_LEVELS, _MOST_LEVELS, _WANTED_TESTS = 4, 12, 240


def waking_order(fleet: Fleet, kinds: Sequence[Group], spare: int) -> Ints:
    """The kind of each host, in the order in which gears take them.

    First every application gets a host, and its spares. Then the one that is shortest of capacity
    gets the host that serves it on the fewest watts for its work.
    """
    hosted = np.array(
        [[a.name in kind[0].applications for a in fleet.applications] for kind in kinds]
    )
    loads = np.array([application.load for application in fleet.applications])
    capacity = np.array([kind[0].usable_cores * kind[0].speed.max for kind in kinds])
    usual = _USUAL_LOAD * hosted @ loads
    cost = np.array([_watts_for_work(k[0], load) for k, load in zip(kinds, usual, strict=True)])
    left = np.array([len(kind) for kind in kinds])
    hosts, supplied, order = np.zeros(len(loads)), np.zeros(len(loads)), []
    while left.any():
        wanting = np.flatnonzero(hosted[left > 0].any(axis=0))
        neediest = wanting[
            np.lexsort((supplied[wanting], np.minimum(hosts, spare + 1)[wanting]))[0]
        ]
        kind = int(np.where(hosted[:, neediest] & (left > 0), cost, np.inf).argmin())
        order.append(kind)
        left[kind] -= 1
        hosts += hosted[kind]
        supplied += hosted[kind] * capacity[kind] / loads[hosted[kind]].sum()
    return np.array(order)


def _watts_for_work(server: Server, load: float) -> float:
    """What it adds to the fleet's power for each unit of work, if it takes all of `load` it can."""
    full = server.speed.max
    per_work = float(energy_per_work(server, np.array([full]))[0])
    return per_work + standing_power(server) / min(server.usable_cores * full, load)


def host_counts(fewest: int, most: int) -> Iterator[int]:
    count = fewest
    while count < most:
        yield count
        count += max(1, math.floor(_HOST_STEP * count))
    yield most


def late_alone(fleet: Fleet, server: Server, speed: float) -> float:
    """How much of its tightest allowance a server spends on requests that never wait.

    The mix of applications changes, so each is held to the server's own objective.
    """
    hosted = [app for app in fleet.applications if app.name in server.applications]
    slos = [(app, slo) for app in hosted for slo in (app.slo, fleet.objective_of(server)) if slo]
    return max((share_at_least(a, s.threshold * speed) / s.violation for a, s in slos), default=0.0)


def speed_levels(fleet: Fleet, kinds: Sequence[Group], tests_at_each: int) -> Floats:
    """By level and kind, from the slowest speeds that could keep the objectives to full speed."""
    count = min(max(_WANTED_TESTS // tests_at_each, _FEWEST_LEVELS), _MOST_LEVELS)
    capacity = sum(len(kind) * kind[0].usable_cores * kind[0].speed.max for kind in kinds)
    ample = sum(a.load for a in fleet.applications) / _AMPLE_UTILISATION / capacity
    by_kind = [_speeds(fleet, kind[0], count, ample) for kind in kinds]
    return np.unique(np.column_stack(by_kind), axis=0)


def _speeds(fleet: Fleet, server: Server, count: int, ample: float) -> Floats:
    """`ample` is a share of full speed. Few levels go above it, as the peak will not need them."""
    own = server.speed
    possible = np.array(own.steps) if own.steps else np.geomspace(own.min, own.max, 200)
    fast_enough = (late_alone(fleet, server, speed) <= _MOST_LATE_ALONE for speed in possible)
    lowest = next(compress(range(len(possible)), fast_enough), len(possible) - 1)
    needed = max(ample * own.max, _LEAST_SPAN * possible[lowest])
    highest = min(int(possible.searchsorted(needed)), len(possible) - 1)
    places = np.linspace(lowest, len(possible) - 1, count)
    if highest < places[-2]:
        places[:-1] = np.linspace(lowest, highest, count - 1)
    chosen = possible[places.round().astype(int)]
    return np.asarray(
        chosen if own.steps else np.clip([float(f"{x:.4g}") for x in chosen], own.min, own.max)
    )


def mixes_of(fleet: Fleet) -> Floats:
    """By mix and application. See `GearSet.mixes`."""
    peaks = np.array([application.rate for application in fleet.applications])
    if not 1 < len(peaks) <= MOST_MIXED:
        return peaks[None]
    return np.vstack([peaks, peaks * (QUIET + (1 - QUIET) * np.eye(len(peaks)))])
