"""The order of a rollout, decided without I/O.

The invariant: a server gets no more work than its speed was planned for, or it runs at full speed.

A revision is *live* while its traffic may still reach a server, and a server's assignment
covers the speeds of every live revision (see assignments.py). So the steps are:

    raise   the target becomes live; wait until the servers confirm
    move    send the balancers the target's routes; wait until they confirm
    drain   wait for the requests that the old routes sent: for a time, and on the back ends that
            get no more, until balancers count none open
    lower   the old revision is no longer live; wait until the servers confirm

A host that is down does not hold this up. A balancer that missed a move keeps its revision
live, and so does one that lacks a feature for the new routes. A server that missed a raise is
*behind*: it gets no larger share than it had.

A server that may get more than any live revision gives it (see overload.py) is *boosted* to full
speed. Where we send it that traffic, it confirms first. It stays boosted until every balancer has
shown that the traffic is gone. If even full speed would not do, the traffic is not moved. A server
on which connections outlast the drain is boosted too, until they have ended.

A *shift* of gears is a rollout too. It takes the next revision's number, but no entry in the
history. Under gears, a balancer that is *adrift* may be following its fallback, which uses every
host. So all are boosted until it has shown otherwise.

Apart from all that, a server is *hurried* to full speed while watch/latency.py asks for it.

The runner stores each `Rollout` before it sends anything that follows from it. Nothing else
needs to survive a crash.

A new step needs a member of `Step` in record.py, its way in and out in `_next_step`, the agents
that it waits for in `_concerned`, what they are sent in assignments.py, and its purpose in
step_log.py.
"""

from __future__ import annotations

from dataclasses import replace

from lowgear.control.health import named
from lowgear.control.rollout.back_ends import (
    added_back_ends,
    back_ends_of,
    with_back_ends_removed,
)
from lowgear.control.rollout.bookkeeping import (
    being_emptied,
    end_drain,
    needing_boost,
    no_longer_behind,
    note_balancers,
    note_servers,
    release,
    with_boosts,
)
from lowgear.control.rollout.inability import explain_inability
from lowgear.control.rollout.overload import Routing, harmed_by
from lowgear.control.rollout.record import (
    UNKNOWN,
    AgentStates,
    Configs,
    Observed,
    Rollout,
    Step,
    routing_in_force,
)
from lowgear.text import listed


def begin(state: Rollout, target: int, configs: Configs, seen: Observed) -> Rollout:
    """Start a rollout. The last one must be done."""
    answered = frozenset[str]().union(
        *(a.applied.union(a.rejected, a.unassigned) for a in (seen.servers, seen.balancers))
    )
    present = seen.servers.attached.union(
        seen.servers.returning, seen.balancers.attached, seen.balancers.returning
    )
    silent = (state.silent & present) - answered | seen.servers.overdue | seen.balancers.overdue
    fresh = replace(state, target=target, fallback=state.target, silent=silent)
    fresh = replace(fresh, failed=None, reason="", restoring=False)
    return with_boosts(_enter(Step.RAISE, fresh, configs, seen), configs, seen)


def may_shift(state: Rollout, gain: float) -> bool:
    """A shift that adds capacity waits for no other shift."""
    return state.step is Step.DONE or (state.is_shift and gain > 0)


def begin_shift(
    state: Rollout, target: int, configs: Configs, seen: Observed, *, may_roll_back: bool
) -> Rollout:
    """It may overtake another at any step: all that may carry traffic stays live.

    One that is still raising has moved none, so the way back is to the routes in force.
    """
    overtaken = replace(state, target=state.routing, at_risk={}, last_shift=target)
    return replace(begin(overtaken, target, configs, seen), restoring=not may_roll_back)


def begin_anew(state: Rollout, target: int, configs: Configs, seen: Observed) -> Rollout:
    """Start a rollout at any step, as the balancers turn out to have routes that we do not know."""
    blank = Rollout(
        routed=dict.fromkeys(state.routed, frozenset({UNKNOWN})),
        managed=state.managed,
        paused=state.paused,
        pause_revision=state.pause_revision,
        hurried=state.hurried,
        hurried_for=state.hurried_for,
        last_shift=state.last_shift,
    )
    return replace(begin(blank, target, configs, seen), restoring=True)


def advance(state: Rollout, configs: Configs, seen: Observed) -> Rollout:
    """The next state, or an equal one if there is nothing to do but wait."""
    noted = note_servers(state, configs, seen)
    noted = release(state, configs, seen) if noted is state else noted
    noted = with_boosts(note_balancers(noted, configs, seen), configs, seen)
    if noted != state:
        return noted  # assignments may have changed, and then the answers seen are stale
    following = _next_step(state, configs, seen)
    return state if following is state else with_boosts(following, configs, seen)


def waiting_for(state: Rollout, configs: Configs, seen: Observed) -> frozenset[str]:
    """The agents whose answers this step still needs, or the servers that have yet to empty."""
    if state.step is Step.DRAIN:
        emptying = being_emptied(state, configs, seen)
        return (emptying & seen.still_open) | seen.counting if emptying else emptying
    members, agents = _concerned(state, configs, seen)
    expected = (state.awaited | agents.attached | agents.returning) & members
    applied = agents.applied
    if state.step is Step.MOVE:
        applied -= state.at_risk.keys() - seen.reported
    return expected.difference(applied, agents.rejected, agents.excused, state.silent)


def _next_step(state: Rollout, configs: Configs, seen: Observed) -> Rollout:
    if state.step is Step.DONE:
        return end_drain(state, configs, seen) if seen.drained else state
    if state.step is Step.DRAIN:
        # A boost can end with this step only if the balancers' next reports are in.
        unheard = (state.routed.keys() & seen.balancers.applied) - seen.steady
        reports_due = state.boosted and unheard & seen.balancers.attached and not seen.timed_out
        still_emptying = waiting_for(state, configs, seen) and not seen.timed_out
        if reports_due or still_emptying or not seen.drained:
            return state
        return _enter(Step.LOWER, end_drain(state, configs, seen), configs, seen)
    if not (state.failed or state.restoring) and (failure := _failure(state, configs, seen)):
        return _roll_back(state, failure, configs, seen)  # the way back passes by those that fail
    if waiting_for(state, configs, seen) and not seen.timed_out:
        return state
    if state.step is Step.RAISE:
        return _move_traffic(state, configs, seen)
    following = Step.DRAIN if state.step is Step.MOVE else Step.DONE
    return _enter(following, replace(state, at_risk={}), configs, seen)


def _failure(state: Rollout, configs: Configs, seen: Observed) -> str | None:
    """Why this step must be rolled back, if it must."""
    members, agents = _concerned(state, configs, seen)
    if rejecters := sorted(members.intersection(agents.rejected) - agents.excused):
        return f"{listed(rejecters)} rejected it: {agents.rejected[rejecters[0]]}"
    # One that cannot follow the old routes either is behind already, and must not block re-plans.
    features = seen.balancers.features
    unable = configs[state.target].beyond(features) - configs[state.fallback].beyond(features)
    if unable and state.step is not Step.LOWER:
        return explain_inability(unable, configs[state.target], features)
    for balancer in sorted(state.at_risk.keys() & seen.reported):
        if cut_off := state.at_risk[balancer] - seen.checks[balancer].reached:
            return (
                f"balancer {balancer} reaches no back end of {listed(cut_off)} with it. "
                "Check the addresses and ports in the fleet file."
            )
    if silent := _timed_out(state, configs, seen):
        return f"{listed(silent)} did not answer in time at step {state.step}"
    return None


def _timed_out(state: Rollout, configs: Configs, seen: Observed) -> frozenset[str]:
    if not seen.timed_out:
        return frozenset()
    _, agents = _concerned(state, configs, seen)
    return waiting_for(state, configs, seen) & (state.awaited | agents.attached)


def _concerned(
    state: Rollout, configs: Configs, seen: Observed
) -> tuple[frozenset[str], AgentStates]:
    """The agents that this step asks something of, and what is known of their role."""
    if state.step is Step.MOVE:
        target = configs[state.target]
        return frozenset(target.balancers) - target.beyond(seen.balancers.features), seen.balancers
    if state.step in (Step.RAISE, Step.LOWER):
        return frozenset(configs[state.target].servers), seen.servers
    return frozenset(), AgentStates()


def _enter(step: Step, state: Rollout, configs: Configs, seen: Observed) -> Rollout:
    entered = replace(state, step=step)
    members, agents = _concerned(entered, configs, seen)
    return replace(entered, awaited=members & agents.attached)


def _roll_back(state: Rollout, reason: str, configs: Configs, seen: Observed) -> Rollout:
    silent = state.silent | _timed_out(state, configs, seen)
    back = replace(
        state, target=state.fallback, failed=state.target, reason=reason, silent=silent, at_risk={}
    )
    if state.step is Step.RAISE:  # no traffic has moved
        return _enter(Step.LOWER, back, configs, seen)
    if state.step is Step.MOVE:  # no server has slowed down, so the traffic can return at once
        return _enter(Step.MOVE, _route_by_target(back), configs, seen)
    return _enter(Step.RAISE, back, configs, seen)


def _move_traffic(state: Rollout, configs: Configs, seen: Observed) -> Rollout:
    """End the raise, unless some servers must be boosted first, or the move would do harm."""
    old, new = configs[state.routing], configs[state.target]
    unconfirmed = new.servers.keys() - seen.servers.applied
    # A server that serves without ever having had an agent runs as its own governor decides.
    serving = unconfirmed if state.routing == UNKNOWN else old.servers.keys()
    missed = unconfirmed - (serving - state.managed)
    still_behind = no_longer_behind(state, seen.servers.applied).behind
    behind = {**dict.fromkeys(missed, state.routing), **still_behind}
    moved = replace(_route_by_target(state), behind=behind)

    avoided = seen.avoided
    # A back end that fails at its old address may be fine at its new one.
    readdressed = map(back_ends_of, added_back_ends(old, new).values()) if avoided else ()
    change = routing_in_force(moved, configs, avoided.difference(*readdressed))
    harmed = harmed_by(change, routing_in_force(state, configs, avoided))
    # With no policy in force, nothing would wake the hosts that gears lack.
    if harmed and not (new.is_geared and state.routing == UNKNOWN):
        if state.failed:  # going back is worse than the failure, which only left a server too fast
            return replace(state, step=Step.DONE, target=state.failed, failed=None, reason="")
        return _roll_back(state, _explain_harm(harmed, change), configs, seen)
    if more := needing_boost(moved, configs, seen) - state.boosted:
        return replace(state, boosted=state.boosted | more)

    at_risk = {
        balancer: applications & seen.checks[balancer].reached
        for balancer, applications in with_back_ends_removed(old, new).items()
        if balancer in seen.checks and not state.failed
    }
    return _enter(Step.MOVE, replace(moved, at_risk=at_risk), configs, seen)


def _route_by_target(state: Rollout) -> Rollout:
    return replace(state, routing=state.target, draining=state.draining | {state.routing})


def _explain_harm(harmed: frozenset[str], change: Routing) -> str:
    causes = []
    if behind := [name for name, _ in change.behind if name in change.config.servers]:
        causes.append(f"the agent of {listed(behind)} has not confirmed the new speed")
    if change.avoided:
        causes.append(f"balancers cannot reach {listed(named(change.avoided))}")
    return (
        f"it would overload {listed(harmed)}: {', and '.join(causes)}. "
        "Repair that, or take those servers out of the fleet file, and push again."
    )
