"""What changes at any step of a rollout: who is behind or boosted, and who routes by what."""

from __future__ import annotations

from dataclasses import replace

from lowgear.control.health import BackEnd
from lowgear.control.rollout.back_ends import (
    emptied_by,
)
from lowgear.control.rollout.overload import Routing, above_plan, harmed_by
from lowgear.control.rollout.record import (
    UNKNOWN,
    Configs,
    Observed,
    Rollout,
    routing_in_force,
)


def end_drain(state: Rollout, configs: Configs, seen: Observed) -> Rollout:
    """Drop the revisions that have drained, and the boosts that no balancer can still need."""
    if state.draining:
        # One that has left the configuration is sent nothing more, and keeps the speed that it has.
        lingering = being_emptied(state, configs, seen) & seen.still_open
        lingering = lingering.intersection(configs[state.target].servers)
        state = replace(state, draining=frozenset(), boosted=state.boosted | lingering)
    if state.boosted and state.routed.keys() <= seen.steady:
        released = no_longer_behind(state, seen.servers.ready)
        needed = needing_boost(state, configs, seen) | needing_boost(released, configs, seen)
        needed |= seen.servers.attached.intersection(state.behind)  # it may be about to confirm
        return replace(state, boosted=state.boosted & (needed | seen.still_open))
    return state


def being_emptied(state: Rollout, configs: Configs, seen: Observed) -> frozenset[str]:
    """The servers that had a share of some application which they now have not.

    Those that are lost or dead are left out: nothing would ever close their connections.
    """
    old = [configs[number] for number in state.draining]
    emptied = frozenset[BackEnd]().union(*(emptied_by(configs[state.routing], o) for o in old))
    return frozenset(server for _, server in emptied - seen.avoided) - seen.servers.excused


def with_boosts(state: Rollout, configs: Configs, seen: Observed) -> Rollout:
    more = needing_boost(state, configs, seen) - state.boosted
    return replace(state, boosted=state.boosted | more) if more else state


def needing_boost(state: Rollout, configs: Configs, seen: Observed) -> frozenset[str]:
    """The servers that may get more work than any live revision planned for them."""
    avoided = seen.avoided
    others = (Routing(configs[n], avoided=avoided) for n in sorted(state.live - {state.routing}))
    above = above_plan((*others, routing_in_force(state, configs, avoided)), configs[state.target])
    if any(configs[n].is_geared for name in seen.adrift for n in state.routed.get(name, ())):
        return above.union(*(configs[number].servers for number in state.live))
    return above


def note_servers(state: Rollout, configs: Configs, seen: Observed) -> Rollout:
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


def release(state: Rollout, configs: Configs, seen: Observed) -> Rollout:
    """Give the servers that were behind, and have now confirmed, their planned shares.

    While another is still behind, they also take part of its share. So this moves traffic, and
    takes the same care as `_move_traffic`.
    """
    servers, avoided = seen.servers, seen.avoided
    if servers.ready.isdisjoint(state.behind):
        return state
    released = no_longer_behind(state, servers.ready)
    staying = routing_in_force(state, configs, avoided)
    if harmed_by(routing_in_force(released, configs, avoided), staying):
        return state
    needed = needing_boost(released, configs, seen)
    if not needed <= state.boosted:
        return replace(state, boosted=state.boosted | needed)
    about_to_confirm = servers.attached.difference(
        servers.applied, servers.rejected, servers.overdue
    )
    return released if needed.isdisjoint(about_to_confirm) else state


def no_longer_behind(state: Rollout, caught_up: frozenset[str]) -> Rollout:
    behind = {name: revision for name, revision in state.behind.items() if name not in caught_up}
    return replace(state, behind=behind)


def note_balancers(state: Rollout, configs: Configs, seen: Observed) -> Rollout:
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
