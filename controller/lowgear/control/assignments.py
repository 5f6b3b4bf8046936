"""What each agent should be doing in a given state of a rollout. No I/O."""

from __future__ import annotations

from collections.abc import Mapping

from lowgear.control.layout import Layout
from lowgear.control.rollout import UNKNOWN, Rollout
from lowgear.control.speeds import cover, covers
from lowgear_proto.v1.agent_pb2 import Assignment, Route, RoutingAssignment

Layouts = Mapping[int, Layout]


def server_assignments(state: Rollout, layouts: Layouts) -> dict[str, Assignment]:
    live = state.live
    assignments = {}
    for name in state.managed:
        # Until it answers, a server that is behind may still get its old share.
        owed = live | {state.behind[name]} if name in state.behind else live
        plans = {r: layouts[r].servers[name] for r in sorted(owed) if name in layouts[r].servers}
        if not plans:
            continue
        revision = state.target if state.target in plans else max(plans)
        speed = cover(list(plans.values()), as_ladder=bool(plans[revision].ladder))
        speed.paused = state.paused or UNKNOWN in live
        assignments[name] = Assignment(revision=revision, speed=speed)
    return assignments


def balancer_assignments(state: Rollout, layouts: Layouts) -> dict[str, Assignment]:
    layout = layouts[state.routing]
    too_slow = {
        name: layouts[revision]
        for name, revision in state.behind.items()
        if name in layout.servers
        and not covers(layouts[revision].servers.get(name), layout.servers[name])
    }
    routes = {
        name: RoutingAssignment(routes=[_sparing(route, too_slow) for route in planned.routes])
        for name, planned in layout.balancers.items()
        if state.routing in state.routed.get(name, ())
    }
    return {name: Assignment(revision=state.routing, routing=routes[name]) for name in routes}


def _sparing(route: Route, too_slow: Mapping[str, Layout]) -> Route:
    """The route, with no more for a slow server than it had in the layout that it covers."""
    caps = {
        backend.server: too_slow[backend.server].shares.get((route.application, backend.server), 0)
        for backend in route.backends
        if backend.server in too_slow
    }
    excess = sum(max(0, b.share - caps[b.server]) for b in route.backends if b.server in caps)
    others = sum(b.share for b in route.backends if b.server not in caps)
    if not excess or not others:  # with nowhere else to go, slow service beats none
        return route
    spared = Route()
    spared.CopyFrom(route)
    spared.ClearField("sequence")
    for backend in spared.backends:
        if backend.server in caps:
            backend.share = min(backend.share, caps[backend.server])
        else:
            backend.share = min(1.0, backend.share * (1 + excess / others))
    return spared
