"""What is known of a policy's shares, which under least requests are only a forecast. No I/O."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from lowgear.fleet.model import Fleet
from lowgear.fleet.policy import Policy

_TOKEN_SHARE = 1e-12


class LinkedServers(NamedTuple):
    """Servers that shared applications link, so that least requests moves work among them."""

    applications: frozenset[str]
    servers: frozenset[str]


def expected_shares(policy: Policy) -> dict[tuple[str, str], float]:
    """By application and server. A share is above 0 exactly where requests may go.

    So a server with a weight has at least a token share, and is nowhere taken for a standby.
    """
    shares = {(app, s): share for app, row in policy.routing.items() for s, share in row.items()}
    for application in policy.weights:
        for server in policy.servers_of(application):
            shares[application, server] = shares.get((application, server)) or _TOKEN_SHARE
    return shares


def highest_shares(fleet: Fleet, policy: Policy) -> dict[tuple[str, str], float]:
    """The most that least requests may give each back end, with all at their planned speeds.

    Light traffic goes to each in turn, a sudden burst goes by the weights, and heavy traffic by
    what each can serve.
    """
    capacity = {
        s.name: s.usable_cores * policy.ladder_of(s.name)[-1]
        for s in fleet.servers
        if s.name in policy.speeds
    }
    highest = expected_shares(policy)
    for application, weights in policy.weights.items():
        servers = policy.servers_of(application)
        for parts in (dict.fromkeys(servers, 1), weights, capacity):
            total = sum(parts[name] for name in servers)
            for name in servers:
                highest[application, name] = max(highest[application, name], parts[name] / total)
    return highest


def pools_of(policy: Policy) -> Iterator[LinkedServers]:
    """There are none, unless the policy is for least requests."""
    hosted = defaultdict(list)
    for application in policy.weights:
        for server in policy.servers_of(application):
            hosted[server].append(application)
    unseen = dict.fromkeys(policy.weights)
    while unseen:
        applications, servers = [unseen.popitem()[0]], set[str]()
        for application in applications:  # it grows on the way
            for server in set(policy.servers_of(application)) - servers:
                servers.add(server)
                for linked in unseen.keys() & hosted[server]:
                    del unseen[linked]
                    applications.append(linked)
        yield LinkedServers(frozenset(applications), frozenset(servers))
