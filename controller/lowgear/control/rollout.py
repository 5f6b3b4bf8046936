"""The order of a rollout, decided without I/O.

The invariant: no server gets a policy's traffic at less than that policy's speed.

A revision is *live* while its traffic may still reach a server, and a server's assignment
covers the speeds of every live revision (see assignments.py). So the steps are:

    raise   the target becomes live; wait until the servers confirm
    move    send the balancers the target's routes; wait until they confirm
    drain   wait for the requests that the old routes sent
    lower   the old revision is no longer live; wait until the servers confirm

A host that is down does not hold this up. A balancer that missed a move keeps its revision
live, and a server that missed a raise gets no larger share than it had.

The caller stores each state before it sends anything that follows from it. Nothing else
needs to survive a crash.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Protocol

from lowgear.control.wording import listed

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
    step: Step = Step.DONE
    target: int = UNKNOWN
    fallback: int = UNKNOWN  # where a failure leads back to
    failed: int | None = None  # the revision that is being, or has just been, rolled back
    reason: str = ""
    awaited: frozenset[str] = frozenset()  # were up when this step began, so they must answer
    silent: frozenset[str] = frozenset()  # timed out; the way back does not wait for them again
    routing: int = UNKNOWN  # what balancers are told to route by
    routed: Mapping[str, frozenset[int]] = field(default_factory=dict)  # what each may route by
    draining: frozenset[int] = frozenset()
    managed: frozenset[str] = frozenset()  # servers that may have had an assignment from us
    behind: Mapping[str, int] = field(default_factory=dict)  # missed a raise: what each covers
    paused: bool = False

    @property
    def live(self) -> frozenset[int]:
        return self.draining.union({self.target, self.routing}, *self.routed.values())

    @property
    def revisions(self) -> frozenset[int]:
        """Every revision that this state, or the next, refers to."""
        fallback = () if self.step is Step.DONE else (self.fallback,)
        return self.live.union(fallback, self.behind.values())


class Members(Protocol):
    """The agents that a revision names."""

    @property
    def servers(self) -> Collection[str]: ...

    @property
    def balancers(self) -> Collection[str]: ...


@dataclass(frozen=True)
class Agents:
    """What is known of the agents of one role. Answers are to their current assignments."""

    attached: frozenset[str] = frozenset()
    returning: frozenset[str] = frozenset()  # gone for too short a time to be called down
    excused: frozenset[str] = frozenset()  # out of service, whatever their agents say
    applied: frozenset[str] = frozenset()
    rejected: Mapping[str, str] = field(default_factory=dict)  # with the reason
    holding: Mapping[str, int] = field(default_factory=dict)  # what those kept, where we know


@dataclass(frozen=True)
class View:
    servers: Agents
    balancers: Agents
    timed_out: bool = False  # this step has had its time
    drained: bool = False  # so has the last revision that began to drain


Revisions = Mapping[int, Members]


def begin(state: Rollout, target: int, revisions: Revisions, view: View) -> Rollout:
    """Start a rollout. The last one must be done."""
    fresh = replace(
        state, target=target, fallback=state.target, failed=None, reason="", silent=frozenset()
    )
    return _enter(Step.RAISE, fresh, revisions, view)


def advance(state: Rollout, revisions: Revisions, view: View) -> Rollout:
    """The next state, or an equal one if there is nothing to do but wait."""
    noted = _note_balancers(_note_servers(state, revisions, view), revisions, view)
    if noted != state:
        return noted  # assignments may have changed, and then the view's answers are stale
    if state.step is Step.DONE:
        return replace(state, draining=frozenset()) if view.drained else state
    if state.step is Step.DRAIN:
        if not view.drained:
            return state
        return _enter(Step.LOWER, replace(state, draining=frozenset()), revisions, view)
    return _conclude_step(state, revisions, view)


def waiting_for(state: Rollout, revisions: Revisions, view: View) -> frozenset[str]:
    """The agents whose answers this step still needs."""
    members, agents = _concerned(state, revisions, view)
    expected = (state.awaited | agents.attached | agents.returning) & members
    return expected.difference(agents.applied, agents.rejected, agents.excused, state.silent)


def _conclude_step(state: Rollout, revisions: Revisions, view: View) -> Rollout:
    members, agents = _concerned(state, revisions, view)
    waiting = waiting_for(state, revisions, view)
    if state.failed is None:  # the way back is never given up; it passes by those that fail
        if rejecters := sorted(members.intersection(agents.rejected) - agents.excused):
            reason = f"{listed(rejecters)} rejected it: {agents.rejected[rejecters[0]]}"
            return _roll_back(state, reason, revisions, view)
        if view.timed_out and (silent := waiting & (state.awaited | agents.attached)):
            reason = f"{listed(silent)} did not answer in time at step {state.step}"
            return _roll_back(replace(state, silent=silent), reason, revisions, view)
    if waiting and not view.timed_out:
        return state
    if state.step is Step.RAISE:
        return _enter(Step.MOVE, _move_traffic(state, revisions, view), revisions, view)
    return _enter(Step.DRAIN if state.step is Step.MOVE else Step.DONE, state, revisions, view)


def _concerned(state: Rollout, revisions: Revisions, view: View) -> tuple[frozenset[str], Agents]:
    if state.step is Step.MOVE:
        return frozenset(revisions[state.target].balancers), view.balancers
    if state.step in (Step.RAISE, Step.LOWER):
        return frozenset(revisions[state.target].servers), view.servers
    return frozenset(), Agents()


def _enter(step: Step, state: Rollout, revisions: Revisions, view: View) -> Rollout:
    entered = replace(state, step=step)
    members, agents = _concerned(entered, revisions, view)
    return replace(entered, awaited=members & agents.attached)


def _roll_back(state: Rollout, reason: str, revisions: Revisions, view: View) -> Rollout:
    back = replace(state, target=state.fallback, failed=state.target, reason=reason)
    no_traffic_moved = state.step is Step.RAISE
    return _enter(Step.LOWER if no_traffic_moved else Step.RAISE, back, revisions, view)


def _move_traffic(state: Rollout, revisions: Revisions, view: View) -> Rollout:
    unconfirmed = set(revisions[state.target].servers) - view.servers.applied
    # A server that serves without ever having had an agent runs as its own governor decides.
    serving = unconfirmed if state.routing == UNKNOWN else set(revisions[state.routing].servers)
    missed = unconfirmed - (serving - state.managed)
    return replace(
        state,
        routing=state.target,
        draining=state.draining | {state.routing},
        behind={**dict.fromkeys(missed, state.routing), **state.behind},
    )


def _note_servers(state: Rollout, revisions: Revisions, view: View) -> Rollout:
    named = set[str]().union(*(revisions[revision].servers for revision in state.live))
    return replace(
        state,
        managed=state.managed | (view.servers.attached & named),
        behind={
            server: revision
            for server, revision in state.behind.items()
            if server in named and server not in view.servers.applied
        },
    )


def _note_balancers(state: Rollout, revisions: Revisions, view: View) -> Rollout:
    agents, told = view.balancers, revisions[state.routing].balancers
    routed = dict(state.routed)
    for name in told:
        if name in agents.applied:
            routed[name] = frozenset({state.routing})
        elif agents.holding.get(name) in routed.get(name, ()):
            routed[name] = frozenset({agents.holding[name], state.routing})
        elif name in agents.attached:
            routed[name] = routed.get(name, frozenset()) | {state.routing}
    # Its rules outlive its agent, so a balancer counts until the fleet drops it too.
    counted = agents.attached.union(agents.returning, told, revisions[state.target].balancers)
    routed = {name: known for name, known in routed.items() if name in counted}
    released = frozenset[int]().union(*state.routed.values()).difference(*routed.values())
    return replace(state, routed=routed, draining=state.draining | released)
