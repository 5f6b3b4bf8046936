"""What a policy means for its servers. The page and the commands' tables both show this."""

from __future__ import annotations

from collections import defaultdict

from lowgear.fleet.facts import likeness
from lowgear.fleet.model import Fleet, Server
from lowgear.fleet.policy import Policy


def treated_alike(fleet: Fleet, policy: Policy) -> list[list[Server]]:
    """Like servers with the same settings. With equal weights, shares differ only by chance."""
    parts, asleep = policy.parts_by_server(), set(policy.asleep)
    groups: dict[object, list[Server]] = defaultdict(list)
    for server in fleet.servers:
        traffic = tuple((name, f"{part:.6g}") for name, part in parts[server.name].items())
        settings = policy.ladder_of(server.name), traffic, server.name in asleep
        groups[likeness(fleet, server), settings].append(server)
    return list(groups.values())
