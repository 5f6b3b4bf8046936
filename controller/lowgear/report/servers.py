"""What a policy means for its servers. The page and the commands' tables both show this."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from lowgear.fleet.facts import likeness
from lowgear.fleet.model import Fleet, Server, SpeedRange
from lowgear.fleet.policy import Policy
from lowgear.planning.groups import GroupedFleet, Routing, like_servers
from lowgear.planning.power import utilisations


def parts_by_server(policy: Policy) -> dict[str, dict[str, float]]:
    """Each server's weights, or in a policy for random shares its shares, by application."""
    parts: dict[str, dict[str, float]] = {name: {} for name in policy.speeds}
    for application, row in (policy.weights or policy.routing).items():
        for name in policy.servers_of(application):
            parts[name][application] = row[name]
    return parts


def treated_alike(fleet: Fleet, policy: Policy) -> list[list[Server]]:
    """Like servers with the same settings. With equal weights, shares differ only by chance."""
    parts, asleep = parts_by_server(policy), set(policy.asleep)
    groups: dict[object, list[Server]] = defaultdict(list)
    for server in fleet.servers:
        traffic = tuple((name, f"{part:.6g}") for name, part in parts[server.name].items())
        settings = policy.ladder_of(server.name), traffic, server.name in asleep
        groups[likeness(fleet, server), settings].append(server)
    return list(groups.values())


def saving_from_sleep(fleet: Fleet, policy: Policy) -> float:
    """How much more the fleet draws if the servers that are `asleep` stay on."""
    asleep = set(policy.asleep)
    return sum(s.idle_power - s.unused_power for s in fleet.servers if s.name in asleep)


def overloaded(fleet: Fleet, policy: Policy) -> list[str]:
    """The servers whose queues grow without end."""
    if policy.weights:
        policy = replace(policy, routing=_evened_out(fleet, policy))
    return [name for name, busy in utilisations(fleet, policy).items() if busy >= 1]


def _evened_out(fleet: Fleet, policy: Policy) -> Routing:
    """Least requests sends work away from a server that falls behind, while any other has room."""
    parts = parts_by_server(policy)
    as_set = tuple(
        replace(server, speed=SpeedRange(top, top), applications=tuple(parts[server.name]))
        for server in fleet.servers
        for top in policy.ladder_of(server.name)[-1:]
    )
    grouped = GroupedFleet(fleet, like_servers(replace(fleet, servers=as_set)))
    shares = grouped.equal_shares()
    for _ in range(1000):
        utilisation = grouped.utilisation(shares)[grouped.group]
        shares = grouped.normalised(shares / np.maximum(utilisation, 1e-300))
    return grouped.routing(shares)
