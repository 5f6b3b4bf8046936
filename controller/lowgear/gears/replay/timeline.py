"""What gears did, as whole policies: one for each change."""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Sequence
from itertools import groupby, repeat

from lowgear.fleet.gears import Gears
from lowgear.fleet.model import Fleet
from lowgear.gears.replay.drive import ASLEEP, SERVING, Turn


def timeline_lines(
    fleet: Fleet, gears: Gears, turns: Sequence[Sequence[Turn]]
) -> Iterator[dict[str, object]]:
    """`turns` are by set of gears. A host that stops serving keeps its speed."""
    speeds = {server.name: server.speed.max for server in fleet.servers}
    # A host that is in no set serves nothing, so it sleeps throughout if it can.
    asleep = {server.name: server.sleep is not None for server in fleet.servers}
    parts: dict[str, dict[str, float]] = {}
    merged = heapq.merge(*(zip(own, repeat(index)) for index, own in enumerate(turns)))
    for time, changes in groupby(merged, key=lambda change: change[0].time):
        for turn, index in changes:
            gear_set = gears.sets[index]
            gear = gear_set.gears[turn.gear]
            hosts = [(name, kind) for kind, names in enumerate(gear_set.kinds) for name in names]
            states = list(zip(hosts, turn.states, strict=True))
            serving = [host for host, state in states if state == SERVING]
            speeds |= {name: gear.speeds[kind] for name, kind in serving}
            asleep |= {name: state == ASLEEP for (name, _), state in states}
            for application, by_kind in gear.parts.items():
                parts[application] = {
                    name: by_kind[kind] for name, kind in serving if by_kind[kind]
                }
        if gears.balancing == "least-requests":
            routes = {
                "weights": {a: {n: round(w) for n, w in row.items()} for a, row in parts.items()}
            }
            yield {"time": time, **routes, **_hosts(speeds, asleep)}
        else:
            yield {"time": time, "routing": dict(parts), **_hosts(speeds, asleep)}


def _hosts(speeds: dict[str, float], asleep: dict[str, bool]) -> dict[str, object]:
    return {"speeds": dict(speeds), "asleep": [name for name, sleeps in asleep.items() if sleeps]}
