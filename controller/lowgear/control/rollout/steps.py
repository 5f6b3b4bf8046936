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

A new step needs a member of `Step`, its way in and out in `_next_step`, the agents that it waits
for in `_concerned`, what they are sent in assignments.py, and its purpose in step_log.py.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum

from lowgear.control.health import BackEnd, Checks, avoided_by_any, named
from lowgear.control.revisions.config import Config
from lowgear.control.revisions.objectives import Owner
from lowgear.control.revisions.records import Shift
from lowgear.control.rollout.back_ends import (
    added_back_ends,
    back_ends_of,
    emptied_by,
    with_back_ends_removed,
)
from lowgear.control.rollout.inability import explain_inability
from lowgear.control.rollout.overload import Routing, above_plan, harmed_by
from lowgear.text import listed

# Whatever was in force before the first push. Only full speed is sure to cover its traffic.
UNKNOWN = 0


class Step(StrEnum):
    RAISE = "raise"
    MOVE = "move"
    DRAIN = "drain"
    LOWER = "lower"
    DONE = "done"


@dataclass(frozen=True)
class Rollout:
    """These names are the store's format. A new field needs a default."""

    step: Step = Step.DONE
    target: int = UNKNOWN
    fallback: int = UNKNOWN  # where a failure leads back to
    failed: int | None = None  # the revision that is being, or has just been, rolled back
    reason: str = ""
    awaited: frozenset[str] = frozenset()  # were up when this step began, so they must answer
    silent: frozenset[str] = frozenset()  # timed out before, so they are not waited for
    routing: int = UNKNOWN  # the revision that balancers are told to route by
    # By balancer, every revision that it may be routing by: one until it confirms another.
    routed: Mapping[str, frozenset[int]] = field(default_factory=dict)
    draining: frozenset[int] = frozenset()  # no longer routed by, but their requests may remain
    managed: frozenset[str] = frozenset()  # servers that may have had an assignment from us
    # Servers that did not confirm a raise, with the last revision whose speeds each one has.
    behind: Mapping[str, int] = field(default_factory=dict)
    paused: bool = False
    pause_revision: int = 0  # the history's latest pause or resume
    boosted: frozenset[str] = frozenset()  # servers held at full speed for extra traffic
    # By balancer, the applications that were alive and lose a back end in this move.
    at_risk: Mapping[str, frozenset[str]] = field(default_factory=dict)
    restoring: bool = (
        False  # there is nothing better to go back to, so agents that fail are passed by
    )
    hurried: frozenset[str] = frozenset()  # servers held at full speed for a missed objective
    hurried_for: frozenset[Owner] = frozenset()  # whose objectives those are
    shifts: Mapping[int, Shift] = field(default_factory=dict)  # of those `revisions` with gears
    last_shift: int = 0  # its number

    @property
    def is_shift(self) -> bool:
        """Whether the latest rollout is one."""
        return self.last_shift == (self.failed or self.target) != UNKNOWN

    def entry_of(self, number: int) -> int:
        """The revision in the history that a number stands for."""
        return (number in self.shifts and self.shifts[number].revision) or number

    @property
    def live(self) -> frozenset[int]:
        return self.draining.union({self.target, self.routing}, *self.routed.values())

    @property
    def revisions(self) -> frozenset[int]:
        """Every revision that this state, or the next, refers to."""
        fallback = () if self.step is Step.DONE else (self.fallback,)
        return self.live.union(fallback, self.behind.values())


@dataclass(frozen=True)
class AgentStates:
    """What is known of the agents of one role. Answers are to their current assignments."""

    attached: frozenset[str] = frozenset()
    returning: frozenset[str] = frozenset()  # gone for too short a time to be called down
    overdue: frozenset[str] = frozenset()  # have been unresponsive for longer than a step may take
    unassigned: frozenset[str] = frozenset()  # attached, with nothing to answer
    applied: frozenset[str] = frozenset()
    rejected: Mapping[str, str] = field(default_factory=dict)  # with the reason
    holding: Mapping[str, int] = field(default_factory=dict)  # what those kept, where we know
    excused: frozenset[str] = frozenset()  # out of service, so their answers do not matter
    features: Mapping[str, frozenset[str]] = field(default_factory=dict)  # of those attached
    came_assigned: frozenset[str] = frozenset()  # attached with an assignment in force

    @property
    def ready(self) -> frozenset[str]:
        """One that has left may hold its current assignment, but could not confirm another."""
        return self.applied & self.attached


@dataclass(frozen=True)
class Observed:
    """What the agents and the clock say now. Unlike a `Rollout`, it is not stored."""

    servers: AgentStates
    balancers: AgentStates
    checks: Mapping[str, Checks] = field(default_factory=dict)  # each balancer's last results
    reported: frozenset[str] = frozenset()  # balancers whose results are of their current routes
    steady: frozenset[str] = frozenset()  # and whose earlier routes have drained
    timed_out: bool = False  # this step has had its time
    drained: bool = False  # so has the last revision that began to drain
    still_open: frozenset[str] = frozenset()  # servers with traffic on back ends that get no more
    counting: frozenset[str] = frozenset()  # balancers that are about to say which those are
    to_hurry: Mapping[Owner, frozenset[str]] = field(default_factory=dict)
    adrift: frozenset[str] = frozenset()  # balancers that may be following their fallback

    @property
    def avoided(self) -> frozenset[BackEnd]:
        return avoided_by_any(self.checks.values())


Configs = Mapping[int, Config]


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
    return _boost(_enter(Step.RAISE, fresh, configs, seen), configs, seen)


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
    noted = _note_servers(state, configs, seen)
    noted = _release(state, configs, seen) if noted is state else noted
    noted = _boost(_note_balancers(noted, configs, seen), configs, seen)
    if noted != state:
        return noted  # assignments may have changed, and then the answers seen are stale
    following = _next_step(state, configs, seen)
    return state if following is state else _boost(following, configs, seen)


def waiting_for(state: Rollout, configs: Configs, seen: Observed) -> frozenset[str]:
    """The agents whose answers this step still needs, or the servers that have yet to empty."""
    if state.step is Step.DRAIN:
        emptying = _emptying(state, configs, seen)
        return (emptying & seen.still_open) | seen.counting if emptying else emptying
    members, agents = _concerned(state, configs, seen)
    expected = (state.awaited | agents.attached | agents.returning) & members
    applied = agents.applied
    if state.step is Step.MOVE:
        applied -= state.at_risk.keys() - seen.reported
    return expected.difference(applied, agents.rejected, agents.excused, state.silent)


def routing_in_force(state: Rollout, configs: Configs, avoided: frozenset[BackEnd]) -> Routing:
    behind = frozenset((name, configs[revision]) for name, revision in state.behind.items())
    return Routing(configs[state.routing], behind, avoided)


def _next_step(state: Rollout, configs: Configs, seen: Observed) -> Rollout:
    if state.step is Step.DONE:
        return _end_drain(state, configs, seen) if seen.drained else state
    if state.step is Step.DRAIN:
        # A boost can end with this step only if the balancers' next reports are in.
        unheard = (state.routed.keys() & seen.balancers.applied) - seen.steady
        reports_due = state.boosted and unheard & seen.balancers.attached and not seen.timed_out
        still_emptying = waiting_for(state, configs, seen) and not seen.timed_out
        if reports_due or still_emptying or not seen.drained:
            return state
        return _enter(Step.LOWER, _end_drain(state, configs, seen), configs, seen)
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
    still_behind = _no_longer_behind(state, seen.servers.applied).behind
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
    if more := _needing_boost(moved, configs, seen) - state.boosted:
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


def _end_drain(state: Rollout, configs: Configs, seen: Observed) -> Rollout:
    """Drop the revisions that have drained, and the boosts that no balancer can still need."""
    if state.draining:
        # One that has left the configuration is sent nothing more, and keeps the speed that it has.
        lingering = _emptying(state, configs, seen) & seen.still_open
        lingering = lingering.intersection(configs[state.target].servers)
        state = replace(state, draining=frozenset(), boosted=state.boosted | lingering)
    if state.boosted and state.routed.keys() <= seen.steady:
        released = _no_longer_behind(state, seen.servers.ready)
        needed = _needing_boost(state, configs, seen) | _needing_boost(released, configs, seen)
        needed |= seen.servers.attached.intersection(state.behind)  # it may be about to confirm
        return replace(state, boosted=state.boosted & (needed | seen.still_open))
    return state


def _emptying(state: Rollout, configs: Configs, seen: Observed) -> frozenset[str]:
    """The servers that had a share of some application which they now have not.

    Those that are lost or dead are left out: nothing would ever close their connections.
    """
    old = [configs[number] for number in state.draining]
    emptied = frozenset[BackEnd]().union(*(emptied_by(configs[state.routing], o) for o in old))
    return frozenset(server for _, server in emptied - seen.avoided) - seen.servers.excused


def _boost(state: Rollout, configs: Configs, seen: Observed) -> Rollout:
    more = _needing_boost(state, configs, seen) - state.boosted
    return replace(state, boosted=state.boosted | more) if more else state


def _needing_boost(state: Rollout, configs: Configs, seen: Observed) -> frozenset[str]:
    """The servers that may get more work than any live revision planned for them."""
    avoided = seen.avoided
    others = (Routing(configs[n], avoided=avoided) for n in sorted(state.live - {state.routing}))
    above = above_plan((*others, routing_in_force(state, configs, avoided)), configs[state.target])
    if any(configs[n].is_geared for name in seen.adrift for n in state.routed.get(name, ())):
        return above.union(*(configs[number].servers for number in state.live))
    return above


def _note_servers(state: Rollout, configs: Configs, seen: Observed) -> Rollout:
    """Take on the servers that have attached, and forget those that have left the fleet."""
    known = frozenset[str]().union(*(configs[revision].servers for revision in state.revisions))
    in_use = frozenset[str]().union(*(configs[revision].servers for revision in state.live))
    managed = (state.managed & known) | (seen.servers.attached & in_use)
    behind = {name: revision for name, revision in state.behind.items() if name in in_use}
    noted = replace(
        state,
        managed=managed,
        boosted=state.boosted & known,
        behind=behind,
        hurried=frozenset[str]().union(*seen.to_hurry.values()) & known,
        hurried_for=frozenset(seen.to_hurry),
        shifts={n: shift for n, shift in state.shifts.items() if n in state.revisions},
    )
    return state if noted == state else noted


def _release(state: Rollout, configs: Configs, seen: Observed) -> Rollout:
    """Give the servers that were behind, and have now confirmed, their planned shares.

    While another is still behind, they also take part of its share. So this moves traffic, and
    takes the same care as `_move_traffic`.
    """
    servers, avoided = seen.servers, seen.avoided
    if servers.ready.isdisjoint(state.behind):
        return state
    released = _no_longer_behind(state, servers.ready)
    staying = routing_in_force(state, configs, avoided)
    if harmed_by(routing_in_force(released, configs, avoided), staying):
        return state
    needed = _needing_boost(released, configs, seen)
    if not needed <= state.boosted:
        return replace(state, boosted=state.boosted | needed)
    about_to_confirm = servers.attached.difference(
        servers.applied, servers.rejected, servers.overdue
    )
    return released if needed.isdisjoint(about_to_confirm) else state


def _no_longer_behind(state: Rollout, caught_up: frozenset[str]) -> Rollout:
    behind = {name: revision for name, revision in state.behind.items() if name not in caught_up}
    return replace(state, behind=behind)


def _note_balancers(state: Rollout, configs: Configs, seen: Observed) -> Rollout:
    """Record which revisions each balancer may be routing by, from its answers."""
    agents, told = seen.balancers, configs[state.routing].balancers
    routed = dict(state.routed)
    unable = configs[state.routing].beyond(agents.features)
    for name in told.keys() - unable:
        if name in agents.applied:
            routed[name] = frozenset({state.routing})
        elif agents.holding.get(name) in routed.get(name, ()):
            routed[name] = frozenset({agents.holding[name], state.routing})
        elif name in agents.attached:
            routed[name] = routed.get(name, frozenset()) | {state.routing}
    for name in agents.came_assigned.intersection(configs[state.target].balancers):
        # After a downgrade, an agent draws at random by the shares of the weights that it saved.
        own, known = {name: agents.features[name]}, routed.get(name, frozenset())
        if any(configs[n].beyond(own) for n in known) or (name in unable and not known):
            routed[name] = known | {UNKNOWN}
    # Its rules outlive its agent, so a balancer counts until the fleet drops it too.
    counted = agents.attached.union(agents.returning, told, configs[state.target].balancers)
    if state.target != UNKNOWN:  # else the first push has failed, and there is no fleet to do so
        routed = {name: known for name, known in routed.items() if name in counted}
    if routed == state.routed:
        return state
    released = frozenset[int]().union(*state.routed.values()).difference(*routed.values())
    return replace(state, routed=routed, draining=state.draining | released)
