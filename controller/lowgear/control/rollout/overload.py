"""Which servers may get more work than their speeds were planned for. No I/O.

Three things send a server more than its policy's share: another server is held to an older share,
balancers avoid a dead back end, or balancers route by different policies at once.

Under least requests, shares are those that the planner expects. A server that runs faster than
planned draws more, but only by being less busy, and it relieves the others. So that needs no boost.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

from lowgear.control.health import BackEnd
from lowgear.control.revisions.config import Config
from lowgear.control.rollout.shares import (
    Shares,
    after_failover,
    all_shares,
    held_back,
    is_fast_enough,
    planned_shares,
    server_loads,
)

# Without it, one death among thousands of servers would send all the others to full speed.
TOLERANCE = 1.02


@dataclass(frozen=True)
class Routing:
    """A policy as the balancers carry it out."""

    config: Config
    behind: frozenset[tuple[str, Config]] = frozenset()  # see `held_back`
    avoided: frozenset[BackEnd] = frozenset()

    @cached_property
    def held(self) -> Shares:
        return held_back(self.config, dict(self.behind))

    @property
    def shares(self) -> Shares:
        return after_failover({**all_shares(self.config), **self.held}, self.avoided)

    @property
    def displaced(self) -> Shares:
        """The splits in which any rise of a share counts, whatever else the server is planned for.

        Least requests may give a dead back end's traffic to any other, however small its share.
        """
        if self.config.balancing == "random":
            return self.held
        return after_failover({**planned_shares(self.config), **self.held}, self.avoided)

    @property
    def served(self) -> Shares:
        """The shares, for as long as the back ends that are avoided stay dead."""
        return {
            application: {s: p for s, p in split.items() if (application, s) not in self.avoided}
            for application, split in self.shares.items()
        }


@lru_cache(maxsize=4)  # it is asked at every answer of every agent
def above_plan(live: tuple[Routing, ...], target: Config) -> frozenset[str]:
    """The servers that need full speed while any of `live` may carry traffic.

    Each has the speeds of every live policy, so it holds the highest of their loads. The traffic
    is taken to be what `target`, the newest word on it, says.
    """
    loads = _application_loads([*(routing.config for routing in live), target])
    planned = _highest(_planned_loads(routing.config) for routing in live)
    shares = [routing.shares for routing in live]
    if len({name for routing in live for name in routing.config.balancers}) > 1:
        shares = [_worst_mix(shares)]
    worst = _highest(server_loads(each, loads) for each in shares)
    overloaded = {name for name, load in worst.items() if load > TOLERANCE * planned[name]}
    # These count even if an older policy covers them: a balancer may outlive that policy.
    standing_in = {
        name
        for routing in live
        for application, split in routing.displaced.items()
        for name, share in split.items()
        if share > TOLERANCE * planned_shares(routing.config)[application][name]
    }
    return frozenset(overloaded | standing_in)


def harmed_by(change: Routing, staying: Routing) -> frozenset[str]:
    """The servers that `change` would overload beyond help, when `staying` is easier on them.

    Full speed helps until a server is busier than either policy has any server be. Nothing helps
    a server that is behind, since its agent does not answer.
    """
    if not (change.behind or change.avoided):
        return frozenset()
    new, old, behind = change.config, staying.config, dict(change.behind)
    loads = _application_loads([old, new])
    before, after = server_loads(staying.served, loads), server_loads(change.served, loads)
    bearable = max(
        _peak_utilisation(_planned_loads(new), new, at_full_speed=False),
        _peak_utilisation(_planned_loads(old), old, at_full_speed=False),
        _peak_utilisation(before, old, at_full_speed=True),
    )

    def limit(name: str) -> float:
        if name not in behind:
            return bearable * new.servers[name].cores * new.servers[name].full_speed
        held = [behind[name], *([new] if is_fast_enough(name, behind[name], new) else [])]
        return max(before.get(name, 0.0), *(_planned_loads(each).get(name, 0.0) for each in held))

    ours = {name for split in planned_shares(new).values() for name in split}  # that we route to
    return frozenset(name for name in ours if after.get(name, 0.0) > TOLERANCE * limit(name))


@lru_cache(maxsize=8)
def _planned_loads(config: Config) -> Mapping[str, float]:
    return dict(server_loads(all_shares(config), config.loads))


def _application_loads(oldest_first: Sequence[Config]) -> dict[str, float]:
    return {name: load for config in oldest_first for name, load in config.loads.items()}


def _peak_utilisation(loads: Mapping[str, float], config: Config, *, at_full_speed: bool) -> float:
    plans = ((load, config.servers[name]) for name, load in loads.items())
    return max(
        (load / p.cores / (p.full_speed if at_full_speed else p.busy_speed) for load, p in plans),
        default=0.0,
    )


def _worst_mix(policies: Sequence[Shares]) -> Shares:
    """Each application may come through a balancer that routes by another policy."""
    applications = {name for shares in policies for name in shares}
    return {name: _highest(shares.get(name, {}) for shares in policies) for name in applications}


def _highest(tables: Iterable[Mapping[str, float]]) -> dict[str, float]:
    highest: dict[str, float] = defaultdict(float)
    for table in tables:
        for name, value in table.items():
            if value > highest[name]:
                highest[name] = value
    return highest
