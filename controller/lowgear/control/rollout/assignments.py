"""What each agent should be doing in a given state of a rollout. No I/O."""

from __future__ import annotations

from lowgear.control.rollout.shares import Split
from lowgear.control.rollout.speeds import cover
from lowgear.control.rollout.steps import UNKNOWN, Configs, Rollout, routing_in_force
from lowgear_proto.v1.agent_pb2 import Assignment, Route, RoutingAssignment

# Each ends the sentence "This server runs at full speed because ...".
_ROUTES_UNKNOWN = "the controller does not yet know how the traffic is routed"
_BOOSTED = "it may get more traffic than its speed was planned for"
_HURRIED = "a latency objective that it serves was missed"


def server_assignments(state: Rollout, configs: Configs) -> dict[str, Assignment]:
    live = state.live
    assignments = {}
    for name in state.managed:
        # Until it answers, a server that is behind may still get its old share.
        owed = live | {state.behind[name]} if name in state.behind else live
        plans = {r: configs[r].servers[name] for r in sorted(owed) if name in configs[r].servers}
        if not plans:
            continue
        revision = state.target if state.target in plans else max(plans)
        reason = _ROUTES_UNKNOWN if UNKNOWN in live else _own_reason(name, state)
        speed = cover(
            list(plans.values()),
            as_ladder=bool(plans[revision].ladder),
            paused=state.paused or bool(reason),
        )
        if state.paused:
            speed.pause_revision = state.pause_revision
        else:
            speed.full_speed_reason = reason
        assignments[name] = Assignment(revision=revision, speed=speed)
    return assignments


def balancer_assignments(state: Rollout, configs: Configs) -> dict[str, Assignment]:
    routing = routing_in_force(state, configs, frozenset())
    assignments = {}
    for name, planned in routing.config.balancers.items():
        if state.routing in state.routed.get(name, ()):
            routes = [_with_split(r, routing.held.get(r.application)) for r in planned.routes]
            assignments[name] = Assignment(
                revision=state.routing, routing=RoutingAssignment(routes=routes)
            )
    return assignments


def _own_reason(server: str, state: Rollout) -> str:
    return _BOOSTED if server in state.boosted else _HURRIED if server in state.hurried else ""


def _with_split(route: Route, split: Split | None) -> Route:
    if split is None:
        return route
    changed = Route()
    changed.CopyFrom(route)
    changed.ClearField("sequence")  # it walks the planned shares
    route_has_weights = any(backend.weight for backend in route.backends)
    for backend in changed.backends:
        backend.share = split[backend.server]
        if route_has_weights:
            backend.weight = (backend.weight or 1) if backend.share else 0
    return changed
