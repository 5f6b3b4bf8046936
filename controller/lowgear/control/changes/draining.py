"""What may be drained, what a drain means for other changes, and when it has ended. No I/O."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

from lowgear.control.health import BackEnd
from lowgear.control.revisions.config import Config, hosts_of
from lowgear.control.revisions.records import Proposal
from lowgear.control.revisions.revision import Revision
from lowgear.control.rollout.shares import planned_shares
from lowgear.control.state import FleetState
from lowgear.errors import InputError
from lowgear.text import listed, quoted, suggestion
from lowgear_proto.v1.agent_pb2 import Route


def check_names(servers: Collection[str], in_force: Revision) -> None:
    known = sorted(in_force.promises.servers.keys() | in_force.drained)
    if not servers:
        raise InputError("Name at least one server.")
    if unknown := sorted(set(servers).difference(known)):
        raise InputError(
            f"The fleet in force has no server {quoted(unknown[0])}. "
            f"{suggestion(unknown[0], known)} Nothing was changed."
        )


def check_some_are_left(
    leaving: frozenset[str], in_force: Revision, down: frozenset[BackEnd]
) -> None:
    """Not even --force takes an application's last working server."""
    available = in_force.fleet.without(in_force.drained)
    hosts = {name: {s.name for s in servers} for name, servers in hosts_of(available).items()}
    gone = in_force.conditions.left_out(hosts) | down
    if stranded := [
        application
        for application, servers in hosts.items()
        if servers & leaving and all((application, s) in gone for s in servers - leaving)
    ]:
        raise InputError(
            f"Refused: {listed(stranded)} would be left with no server that works. Nothing was "
            "changed. Undrain or repair another of its servers first."
        )


def unrouted_on(servers: Collection[str], in_force: Revision) -> set[str]:
    """Their applications that no balancer of the fleet routes, so that no drain can move them."""
    hosted = {name for server in servers for name in in_force.promises.hosted.get(server, ())}
    return hosted - planned_shares(in_force.config).keys()


def as_choice(earlier: Proposal) -> Proposal:
    """An earlier revision, to roll back to. What was drained then is only missing from its plan."""
    then = earlier.summary.conditions
    now = replace(then, without=then.without | then.drained, drained=frozenset())
    return replace(earlier, summary=replace(earlier.summary, conditions=now, base=0))


def drain_warnings(proposal: Proposal, revision: Revision) -> Iterator[str]:
    """For a push or a roll-back that had to keep clear of drained servers."""
    if drained := revision.drained & revision.promises.servers.keys():
        is_as_asked = proposal.chosen and proposal.chosen.policy == proposal.policy
        yield f"Drained, and so not used until `lowgear undrain`: {listed(drained)}." + (
            "" if is_as_asked else " Until then, a plan for the other servers stands in."
        )


def routes_to(config: Config, servers: Collection[str]) -> dict[str, list[Route]]:
    """For each balancer, routes that hold only the back ends of those servers, in use or not."""
    found = {
        balancer: [
            Route(application=route.application, protocol=route.protocol, backends=backends)
            for route in routing.routes
            if (backends := [b for b in (*route.backends, *route.drained) if b.server in servers])
        ]
        for balancer, routing in config.balancers.items()
    }
    return {balancer: routes for balancer, routes in found.items() if routes}


def count_open(state: FleetState, server: str) -> tuple[int | None, str]:
    """The requests or connections left on a drained or parked server, or why that is unknown."""
    rollout, configs = state.rollout, state.configs

    def may_use(balancer: str, number: int) -> bool:
        in_fallback = state.falling_back or state.balancers[balancer].is_adrift
        # A balancer that has yet to hear of a drain would use it, if it lost the controller.
        is_in_reach = in_fallback or server in state.target.drained
        config = configs[number]
        return not number or server in config.servers or (is_in_reach and server in config.parked)

    if behind := [
        balancer
        for balancer, revisions in rollout.routed.items()
        if any(may_use(balancer, number) for number in revisions)
    ]:
        return None, f"balancer {listed(behind)} has not confirmed that it sends it nothing"
    if unrouted := unrouted_on({server}, state.target):
        return None, f"no balancer of the fleet routes {listed(unrouted)}"
    # Once it has left the fleet file, no route names it, and any balancer may be counting.
    names = state.target.config.balancers_of.get(server) or state.target.config.balancers
    agents = {name: state.balancers.get(name) for name in names}
    present = _requests_present(state, server)
    counts: Mapping[str, int] = {
        name: agent.open.get(server, 0)
        for name, agent in agents.items()
        if agent and agent.has_counted_open
    }
    if uncounted := agents.keys() - counts.keys():
        return None, f"balancer {listed(uncounted)} has not counted: it is down, old, or just slow"
    # A proxy that was reloaded no longer sees the requests of its old process. The service does.
    return max(sum(counts.values()), present or 0), ""


def _requests_present(state: FleetState, server: str) -> int | None:
    agent = state.servers.get(server)
    if agent is None or agent.stream is None or agent.stream.missed_reports:
        return None
    host = agent.readings.latest.host
    return host.requests_present if host.HasField("requests_present") else None
