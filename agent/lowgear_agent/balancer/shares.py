"""Who gets new connections, given the plan and which back ends are dead. No I/O."""

from __future__ import annotations

import heapq
from collections import Counter
from collections.abc import Container, Mapping, Sequence
from dataclasses import replace

from lowgear_agent.balancer.routes import Endpoint, Route


def without_dead(route: Route, dead: Container[Endpoint]) -> Route:
    """The route to program. It keeps every back end; those that are left out become standbys.

    Living back ends of the plan come first, then living standbys. If none lives, the checks may
    be what is broken, so the plan stands.
    """
    living = {i: b for i, b in enumerate(route.backends) if b.endpoint not in dead}
    planned = {i: backend for i, backend in living.items() if not backend.is_standby}
    if not living or len(planned) == sum(not backend.is_standby for backend in route.backends):
        return route
    serving = planned or living
    shares = {i: b.share for i, b in serving.items() if b.share} or dict.fromkeys(serving, 1.0)
    weights = {i: b.weight or 1 for i, b in serving.items()} if route.by_least_requests else {}
    total = sum(shares.values())
    backends = tuple(
        replace(backend, share=shares.get(i, 0.0) / total, weight=weights.get(i, 0))
        for i, backend in enumerate(route.backends)
    )
    sequence: tuple[int, ...] = ()
    if route.sequence:
        counts = Counter(i for i in route.sequence if i in shares)
        sequence = spread_evenly(counts or dict.fromkeys(shares, 1))
    return replace(route, backends=backends, sequence=sequence)


def cut_off(old: Sequence[Route], new: Sequence[Route], dead: Container[Endpoint]) -> list[Route]:
    """The new routes that would take clients from some living back ends to none.

    A route takes over the clients of the old one with its name, and of the old one on its listener.
    """
    serving = [route for route in old if _lives(route, dead)]
    names = {route.application for route in serving}
    listeners = {route.listener for route in serving}
    return [
        route
        for route in new
        if (route.application in names or route.listener in listeners) and not _lives(route, dead)
    ]


def _lives(route: Route, dead: Container[Endpoint]) -> bool:
    return any(backend.endpoint not in dead for backend in route.backends)


def spread_evenly(counts: Mapping[int, int]) -> tuple[int, ...]:
    """A cycle in which, at every point, each index is within one pick of its fair number.

    Striking a dead back end out of a sequence would leave the others bunched where it stood. This
    is earliest-deadline-first scheduling: of n picks in a cycle of length L, pick k may be taken
    from slot floor(kL/n) and is due by (k+1)L/n.
    """
    length = sum(counts.values())
    waiting = sorted(
        ((k * length // n, (k + 1) * length / n, i) for i, n in counts.items() for k in range(n)),
        reverse=True,
    )
    ready: list[tuple[float, int]] = []
    sequence = []
    for slot in range(length):
        while waiting and waiting[-1][0] <= slot:
            _, due, index = waiting.pop()
            heapq.heappush(ready, (due, index))
        sequence.append(heapq.heappop(ready)[1])
    return tuple(sequence)


def weighted_ranges(shares: Sequence[float], modulus: int) -> dict[int, range]:
    """Divide `range(modulus)` in proportion to the shares, leaving out those that get none."""
    total = sum(shares)
    ranges = {}
    start, running = 0, 0.0
    for index, share in enumerate(shares):
        running += share
        stop = round(modulus * running / total)
        if stop > start:
            ranges[index] = range(start, stop)
        start = stop
    return ranges
