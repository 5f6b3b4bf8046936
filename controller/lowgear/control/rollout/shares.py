"""The shares that servers really get, where those differ from the policy's. No I/O."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Mapping
from functools import lru_cache

from lowgear.control.health import BackEnd
from lowgear.control.revisions.config import Config
from lowgear.control.rollout.speeds import covers

Split = Mapping[str, float]  # one application's shares, by server. Standbys have 0
Shares = Mapping[str, Split]  # by application


@lru_cache(maxsize=8)
def planned_shares(config: Config) -> Shares:
    """Of the applications that a balancer routes."""
    routes = {r.application: r for routing in config.balancers.values() for r in routing.routes}
    return {
        name: {b.server: config.shares.get((name, b.server), 0.0) for b in route.backends}
        for name, route in routes.items()
    }


@lru_cache(maxsize=8)
def all_shares(config: Config) -> Shares:
    """With those of the applications that the operator routes, which load the servers too."""
    shares: dict[str, dict[str, float]] = defaultdict(dict)
    for (application, server), share in config.shares.items():
        shares[application][server] = share
    return {**shares, **planned_shares(config)}


def held_back(config: Config, behind: Mapping[str, Config]) -> Shares:
    """The splits that must differ from the plan, because some servers did not confirm a raise.

    `behind` gives the last config whose speeds each of those is known to have. A server that is
    too slow gets no more work than it had then, and none of them gets more than was planned.

    No weight puts a limit on a share. So under least requests, where one of them is too slow,
    they all get nothing: the others among them could not speed up for its traffic.
    """
    behind = {name: old for name, old in behind.items() if name in config.servers}
    slow = {name for name, old in behind.items() if not is_fast_enough(name, old, config)}
    changed = {}
    for application, split in planned_shares(config).items() if slow else ():
        kept = {name: split[name] for name in behind if name in split}
        for name in slow.intersection(kept):
            kept[name] = min(kept[name], _old_share(application, name, behind[name], config))
        if config.balancing == "least-requests" and any(split.get(name) for name in slow):
            kept = dict.fromkeys(kept, 0.0)
        excess = sum(split[name] - share for name, share in kept.items())
        others = {name: share for name, share in split.items() if name not in kept}
        if excess and others:  # with nowhere else to go, slow service beats none
            extra = _proportions(others)
            changed[application] = kept | {
                name: min(1.0, share + excess * extra[name]) for name, share in others.items()
            }
    return changed


def is_fast_enough(server: str, held: Config, wanted: Config) -> bool:
    return covers(held.servers.get(server), wanted.servers[server])


def can_keep_a_share(held: Config, wanted: Config) -> bool:
    """A speed that was planned for least requests is too low for the same share at random."""
    return held.balancing == wanted.balancing == "random"


def after_failover(shares: Shares, avoided: frozenset[BackEnd]) -> Shares:
    """The most that each server may get while balancers avoid some back ends.

    It bounds what the balancers do on their own: see `without_dead` in the agent. A back end
    that is avoided keeps its share here, since it may return at any moment.
    """
    by_application = defaultdict(set)
    for application, server in avoided:
        by_application[application].add(server)
    return {
        name: _failed_over(split, by_application[name]) if name in by_application else split
        for name, split in shares.items()
    }


def server_loads(shares: Shares, loads: Mapping[str, float]) -> dict[str, float]:
    """The work a second that each server gets, given that of each application."""
    totals: dict[str, float] = defaultdict(float)
    for application, split in shares.items():
        for server, share in split.items():
            totals[server] += share * loads[application]
    return totals


def _old_share(application: str, server: str, old: Config, new: Config) -> float:
    share = old.shares.get((application, server), 0.0) if can_keep_a_share(old, new) else 0.0
    return share and share * min(1.0, old.loads[application] / new.loads[application])


def _proportions(split: Split) -> Split:
    """Standbys take traffic only if nobody else can, and then in equal parts."""
    total = sum(split.values())
    return {name: share / total if total else 1 / len(split) for name, share in split.items()}


def _failed_over(split: Split, avoided: Container[str]) -> Split:
    living = {name: share for name, share in split.items() if name not in avoided}
    total = sum(living.values())
    standby = 0.0 if total else 1 / max(1, len(living))
    return {
        name: share / (total + (share if name in avoided else 0)) if share else standby
        for name, share in split.items()
    }
