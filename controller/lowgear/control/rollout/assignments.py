"""What each agent should be doing in a given state of a rollout. No I/O."""

from __future__ import annotations

from collections.abc import Mapping

from lowgear.control.rollout.record import UNKNOWN, Configs, Rollout, routing_in_force
from lowgear.control.rollout.shares import Split
from lowgear.control.rollout.speeds import cover
from lowgear_proto.v1.agent_pb2 import Assignment, Route, RoutingAssignment, SpeedAssignment

# Each ends the sentence "This server runs at full speed because ...".
_ROUTES_UNKNOWN = "the controller does not yet know how the traffic is routed"
_BOOSTED = "it may get more traffic than its speed was planned for"
_HURRIED = "a latency objective that it serves was missed"
_PARKED = "it is about to sleep, or has just woken"
_ALONE = "gears are in force, and no controller is shifting them"

# Long enough for a controller to restart, or else to boost the servers before a balancer uses all.
FALLBACK_SECONDS = 10.0


def server_assignments(state: Rollout, configs: Configs) -> dict[str, Assignment]:
    live = state.live
    assignments = {
        name: Assignment(revision=state.entry_of(state.target), speed=_at_full_speed(plan, _PARKED))
        for name, plan in configs[state.target].parked.items()
    }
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
        # With a shift's own number, every shift would be news to every server.
        assignments[name] = Assignment(revision=state.entry_of(revision), speed=speed)
    if any(configs[number].is_geared for number in live):
        for assignment in assignments.values():
            assignment.fallback.speed.CopyFrom(_at_full_speed(assignment.speed, _ALONE))
            assignment.fallback_seconds = FALLBACK_SECONDS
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
            if fallback := routing.config.fallbacks.get(name):
                assignments[name].fallback.routing.CopyFrom(fallback)
                assignments[name].fallback_seconds = FALLBACK_SECONDS
    return assignments


def in_fallback(assignments: Mapping[str, Assignment]) -> dict[str, Assignment]:
    """What the agents would do without a controller."""
    found = {}
    for name, assignment in assignments.items():
        found[name] = changed = Assignment()
        changed.CopyFrom(assignment)
        if kind := assignment.fallback.WhichOneof("kind"):
            changed.is_fallback = True
            getattr(changed, kind).CopyFrom(getattr(assignment.fallback, kind))
    return found


def _at_full_speed(plan: SpeedAssignment, reason: str) -> SpeedAssignment:
    speed = cover([plan], as_ladder=bool(plan.ladder), paused=True)
    speed.pause_revision = plan.pause_revision
    speed.full_speed_reason = "" if plan.pause_revision else reason
    return speed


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
