"""Adds up the agents' late counts by objective. No I/O.

A balancer's count comes first: it includes the wait for a worker, which a service cannot see.
"""

from __future__ import annotations

from collections.abc import Container, Iterable, Iterator, Mapping
from typing import Literal, NamedTuple

from lowgear.control.agents.late_counts import Tally, Timed
from lowgear.control.revisions.objectives import Owner, WatchedObjectives

Source = Literal["balancer", "service"]
Gains = Mapping[Timed, Tally]


class Timing(NamedTuple):
    gain: Tally
    source: Source


def timings_of(
    objectives: WatchedObjectives,
    balancers: Iterable[Gains],
    services: Mapping[str, Gains],
    held: Container[Owner] = (),
) -> dict[Owner, Timing]:
    """An objective that nobody times is left out. `held` are those that hold full speed now."""
    counts = [item for gains in balancers for item in gains.items()]
    timed = {key.application for key, _ in counts}
    by_balancers = _summed(objectives, counts)
    # One application's requests say little of a server's objective, which is over all of them.
    # But a new policy may give a held server one that nobody times, and its hold must still end.
    servers = (owner for owner in by_balancers if owner.kind == "server")
    partly = [o for o in servers if not timed.issuperset(objectives.served[o.name])]
    in_part = {owner: by_balancers.pop(owner) for owner in partly}
    by_services = _summed(objectives, _attributed(objectives, services))
    return {
        **{owner: Timing(gain, "balancer") for owner, gain in in_part.items() if owner in held},
        **{owner: Timing(gain, "service") for owner, gain in by_services.items()},
        **{owner: Timing(gain, "balancer") for owner, gain in by_balancers.items()},
    }


def _attributed(
    objectives: WatchedObjectives, services: Mapping[str, Gains]
) -> Iterator[tuple[Timed, Tally]]:
    for server, gains in services.items():
        for key, gain in gains.items():
            application = objectives.application_of(server, key.application)
            yield Timed(application or "", server, key.threshold), gain


def _summed(
    objectives: WatchedObjectives, counts: Iterable[tuple[Timed, Tally]]
) -> dict[Owner, Tally]:
    sums: dict[Owner, Tally] = {}
    for key, gain in counts:
        for owner in (Owner("application", key.application), Owner("server", key.server)):
            objective = objectives.by_owner.get(owner)
            if objective and objective.threshold == key.threshold:
                sums[owner] = sums.get(owner, Tally()).plus(gain)
    return sums
