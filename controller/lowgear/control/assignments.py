"""What each agent should be doing in a given state of a rollout. No I/O."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from lowgear.control.layout import Layout, rungs_of
from lowgear.control.rollout import UNKNOWN, Rollout
from lowgear_proto.v1.agent_pb2 import Assignment, Route, RoutingAssignment, SpeedAssignment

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
        speed = _cover(list(plans.values()), as_ladder=bool(plans[revision].ladder))
        speed.paused = state.paused or UNKNOWN in live
        assignments[name] = Assignment(revision=revision, speed=speed)
    return assignments


def balancer_assignments(state: Rollout, layouts: Layouts) -> dict[str, Assignment]:
    layout = layouts[state.routing]
    too_slow = {
        name: layouts[revision]
        for name, revision in state.behind.items()
        if name in layout.servers
        and not _covers(layouts[revision].servers.get(name), layout.servers[name])
    }
    routes = {
        name: RoutingAssignment(routes=[_sparing(route, too_slow) for route in planned.routes])
        for name, planned in layout.balancers.items()
        if state.routing in state.routed.get(name, ())
    }
    return {name: Assignment(revision=state.routing, routing=routes[name]) for name in routes}


def _cover(plans: Sequence[SpeedAssignment], *, as_ladder: bool) -> SpeedAssignment:
    """The least speeds that are as high as every plan's, with any number of requests present.

    The last plan is the newest, and so knows best what the host can do.
    """
    host = plans[-1]
    rungs = [min(rung, host.full_speed) for rung in _highest_rungs(plans)]
    return SpeedAssignment(
        idle_speed=host.idle_speed,
        full_speed=host.full_speed,
        cores=host.cores,
        busy_speed=max(rungs),
        ladder=rungs if as_ladder else (),
        planned_load=max(plan.planned_load for plan in plans),
        planned_rate=max(plan.planned_rate for plan in plans),
        threshold_seconds=min(plan.threshold_seconds for plan in plans),
        switch_delay_seconds=min(plan.switch_delay_seconds for plan in plans),
    )


def _highest_rungs(plans: Sequence[SpeedAssignment]) -> list[float]:
    ladders = [rungs_of(plan) for plan in plans]
    height = max(map(len, ladders))
    return [max(ladder[min(n, len(ladder) - 1)] for ladder in ladders) for n in range(height)]


def _covers(held: SpeedAssignment | None, wanted: SpeedAssignment) -> bool:
    if held is None:
        return False
    have = rungs_of(held)
    needed = _highest_rungs([held, wanted])
    return all(have[min(n, len(have) - 1)] >= rung for n, rung in enumerate(needed))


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
