"""How one revision differs from another. No I/O."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Set

from lowgear.control.revisions.config import Config, rungs_of
from lowgear.control.revisions.promises import loosenings
from lowgear.control.revisions.revision import Revision
from lowgear.control.rollout.overload import Routing
from lowgear.control.rollout.shares import can_keep_a_share, is_fast_enough, planned_shares
from lowgear.text import listed
from lowgear_proto.address import Address
from lowgear_proto.v1.agent_pb2 import Route
from lowgear_proto.v1.operator_pb2 import Change, RouteChange, ServerChange

_NEGLIGIBLE = 1e-9


def compare(old: Revision, new: Revision, *, advise: bool = True) -> Change:
    """With `advise`, each loosening says how to push without it."""
    return Change(
        assurance=new.summary.assurance if new.summary else "",
        power_before=old.summary.power if old.summary else None,
        power_after=new.summary.power if new.summary else None,
        servers=_server_changes(old, new),
        routes=_route_changes(old.config, new.config),
        warnings=[*loosenings(old.promises, new.promises, advise=advise), *new.caveats],
        balancing_before=old.promises.balancing or "",
        balancing_after=new.promises.balancing or "",
        gears_before=old.summary.gears if old.summary else "",
        gears_after=new.summary.gears if new.summary else "",
    )


def absence_warnings(
    staying: Routing, new: Config, absent: Set[str], managed: Set[str]
) -> Iterator[str]:
    """What a rollout will do about the servers whose agents are `absent`."""
    old, behind = staying.config, dict(staying.behind)
    routed = {name for split in planned_shares(new).values() for name in split if split[name]}
    # One that serves without ever having had an agent is left to its own governor.
    governed = managed | (new.servers.keys() - old.servers.keys()) if old.servers else managed
    held = {
        name
        for name in absent & routed & governed
        if not is_fast_enough(name, behind.get(name, old), new)
    }
    emptied = {name for name in held if not can_keep_a_share(behind.get(name, old), new)}
    for names, fate in (
        (held - emptied, "its share will stay at most what it is now"),
        (emptied, "it will get no traffic, as least requests has no fixed share to hold it to"),
    ):
        if names:
            yield (
                f"The agent of {listed(names)} is down, so it cannot speed up, and {fate}. Other "
                "servers take the rest at full speed. If they cannot, the change is rolled back."
            )
    if others := absent - held:
        yield f"The agent of {listed(others)} is down, and gets this change when it attaches."


def _server_changes(old: Revision, new: Revision) -> Iterator[ServerChange]:
    for name in {**new.config.servers, **old.config.servers}:
        speeds_before, utilisation_before = _setting(old, name)
        speeds_after, utilisation_after = _setting(new, name)
        shift = abs((utilisation_before or 0) - (utilisation_after or 0))
        if speeds_before != speeds_after or shift > _NEGLIGIBLE:
            yield ServerChange(
                name=name,
                speeds_before=speeds_before,
                speeds_after=speeds_after,
                utilisation_before=utilisation_before,
                utilisation_after=utilisation_after,
            )


def _setting(revision: Revision, server: str) -> tuple[list[float], float | None]:
    if server not in revision.config.servers:
        return [], None
    expected = revision.expected.servers[server]
    return list(rungs_of(revision.config.servers[server])), expected.work.mean / expected.capacity


def _route_changes(old: Config, new: Config) -> Iterator[RouteChange]:
    moved: dict[str, float] = defaultdict(float)
    for key in {**new.shares, **old.shares}:
        moved[key[0]] += abs(new.shares.get(key, 0.0) - old.shares.get(key, 0.0)) / 2
    old_names, new_names = {app for app, _ in old.shares}, {app for app, _ in new.shares}
    old_routes, new_routes = _routes(old), _routes(new)
    for name, share in moved.items():
        if name not in old_names or name not in new_names:
            yield RouteChange(application=name, notes=["added" if name in new_names else "removed"])
            continue
        notes = list(_differences(old_routes[name], new_routes[name]))
        if notes or share > _NEGLIGIBLE:
            yield RouteChange(application=name, moved=share, notes=notes)


def _routes(config: Config) -> dict[str, dict[str, Route]]:
    """By application, then by balancer."""
    routes: dict[str, dict[str, Route]] = defaultdict(dict)
    for balancer, routing in config.balancers.items():
        for route in routing.routes:
            routes[route.application][balancer] = route
    return routes


def _differences(old: dict[str, Route], new: dict[str, Route]) -> Iterator[str]:
    if old.keys() != new.keys():
        yield "other balancers"
    if not (kept := old.keys() & new.keys()):
        return
    before, after = old[min(kept)], new[min(kept)]
    if after.address and any(
        getattr(before, part) != getattr(after, part) for part in ("address", "port", "protocol")
    ):
        yield f"listens on {after.address} port {after.port}"
    places = {b.server: Address(b.address, b.port) for b in before.backends if b.address}
    if moves := [
        f"{b.server} from {places[b.server]} to {Address(b.address, b.port)}"
        for b in after.backends
        if b.address and places.get(b.server) not in (None, Address(b.address, b.port))
    ]:
        more = f", and {len(moves) - 1} more" if len(moves) > 1 else ""
        yield f"other back-end addresses ({moves[0]}{more})"
    old_weights, new_weights = (
        {b.server: b.weight for b in route.backends if b.weight} for route in (before, after)
    )
    if old_weights and new_weights:
        yield from ["other weights"] if old_weights != new_weights else []
    elif old_weights or new_weights:
        yield (
            "least requests in place of shares"
            if new_weights
            else "shares in place of least requests"
        )
    elif before.sequence != after.sequence:
        yield "a new sequence" if after.sequence else "random draws in place of a sequence"
