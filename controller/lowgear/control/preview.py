"""How one revision differs from another. No I/O."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from lowgear.control.layout import Layout, rungs_of
from lowgear.control.promises import loosenings
from lowgear.control.revision import Revision
from lowgear_proto.v1.agent_pb2 import Route
from lowgear_proto.v1.operator_pb2 import Change, RouteChange, ServerChange

_NEGLIGIBLE = 1e-9


def compare(old: Revision, new: Revision) -> Change:
    return Change(
        assurance=new.summary.assurance if new.summary else "",
        power_before=old.summary.power if old.summary else None,
        power_after=new.summary.power if new.summary else None,
        servers=_server_changes(old, new),
        routes=_route_changes(old.layout, new.layout),
        warnings=loosenings(old.promises, new.promises),
    )


def _server_changes(old: Revision, new: Revision) -> Iterator[ServerChange]:
    for name in {**new.layout.servers, **old.layout.servers}:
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
    if server not in revision.layout.servers:
        return [], None
    expected = revision.forecast.servers[server]
    return list(rungs_of(revision.layout.servers[server])), expected.work.mean / expected.capacity


def _route_changes(old: Layout, new: Layout) -> Iterator[RouteChange]:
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


def _routes(layout: Layout) -> dict[str, dict[str, Route]]:
    """By application, then by balancer."""
    routes: dict[str, dict[str, Route]] = defaultdict(dict)
    for balancer, routing in layout.balancers.items():
        for route in routing.routes:
            routes[route.application][balancer] = route
    return routes


def _differences(old: dict[str, Route], new: dict[str, Route]) -> Iterator[str]:
    if old.keys() != new.keys():
        yield "other balancers"
    if not (kept := old.keys() & new.keys()):
        return
    before, after = old[min(kept)], new[min(kept)]
    if any(
        getattr(before, part) != getattr(after, part) for part in ("address", "port", "protocol")
    ):
        yield f"listens on {after.address} port {after.port}"
    places = {backend.server: (backend.address, backend.port) for backend in before.backends}
    if any(places.get(b.server) not in (None, (b.address, b.port)) for b in after.backends):
        yield "other back-end addresses"
    if before.sequence != after.sequence:
        yield "a new sequence" if after.sequence else "random draws in place of a sequence"
