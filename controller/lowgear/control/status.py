"""The state of the whole fleet as one message, for `status` and for the metrics."""

from __future__ import annotations

import asyncio
import math
import time
from collections.abc import Collection, Container, Iterator
from dataclasses import replace

from lowgear.control.conductor import Conductor
from lowgear.control.drift import Observation, find_keep_alive
from lowgear.control.health import named
from lowgear.control.monitor import Monitor
from lowgear.control.replanner import Replanner
from lowgear.control.rollout import Step
from lowgear.control.roster import Agent, Roster
from lowgear.control.wording import listed
from lowgear_proto.v1.operator_pb2 import (
    AgentStatus,
    ApplicationStatus,
    Drift,
    RolloutStatus,
    Status,
)

_EXPIRY_NOTICE_DAYS = 14


class Reporter:
    def __init__(
        self, conductor: Conductor, monitor: Monitor, replanner: Replanner, expires: float | None
    ) -> None:
        self._conductor, self._monitor, self._replanner = conductor, monitor, replanner
        self._expires = expires

    async def status(self) -> Status:
        conductor = self._conductor
        while True:  # until the entry is that of the state, which may move on while we read
            state = conductor.state
            entry = await asyncio.to_thread(conductor.store.entry, state.target)
            if (state.target, state.step) == (conductor.state.target, conductor.state.step):
                break
        target, seen = conductor.target, self._monitor.observe(whole_window=False)
        keep_alive = find_keep_alive(seen, target.forecast, target.layout.shares)
        return Status(
            revision=state.target,
            entry=replace(entry, summary=target.summary).to_message() if entry else None,
            rollout=RolloutStatus(
                step=state.step,
                waiting_for=sorted(conductor.waiting_for),
                rolled_back=state.failed or 0,
                reason=state.reason,
            ),
            paused=state.paused,
            agents=self._agents(seen),
            applications=self._applications(seen, keep_alive),
            drift=map(self._in_fleet_time, self._monitor.drift),
            warnings=self._warnings(keep_alive),
        )

    def expiries(self) -> dict[str, float]:
        """When the certificates in use run out."""
        agents = (*self._conductor.servers.values(), *self._conductor.balancers.values())
        found = {a.name: a.link.expires for a in agents if a.link and a.link.expires}
        return {**found, "the controller": self._expires} if self._expires else found

    def _agents(self, seen: Observation) -> Iterator[AgentStatus]:
        conductor, layout = self._conductor, self._conductor.target.layout
        for name in [*layout.balancers, *_attached(conductor.balancers, layout.balancers)]:
            yield _agent_status(name, "balancer", conductor.balancers.get(name))
        for name in layout.servers:
            yield self._server(name, seen.work.get(name))
        for name in _attached(conductor.servers, layout.servers):
            yield _agent_status(name, "server", conductor.servers[name])

    def _server(self, name: str, work: float | None) -> AgentStatus:
        target, agent = self._conductor.target, self._conductor.servers.get(name)
        expected = target.forecast.servers[name]
        status = _agent_status(name, "server", agent)
        status.lost = self._monitor.lost.get(name, "")
        status.planned_speed = target.layout.servers[name].busy_speed
        status.planned_utilisation = expected.work.mean / expected.capacity
        if agent and agent.link and agent.desired and agent.applied:
            held = agent.desired.speed
            flat_out = held.paused or status.guarding
            status.busy_speed = held.full_speed if flat_out else held.busy_speed
        if work is not None:
            status.utilisation = work / expected.capacity
            if expected.power and status.busy_speed == status.planned_speed:
                idle, loaded = expected.power
                status.modelled_power = idle + min(1.0, status.utilisation) * (loaded - idle)
        return status

    def _applications(
        self, seen: Observation, keep_alive: Container[str]
    ) -> Iterator[ApplicationStatus]:
        scale = self._conductor.site.time_scale
        for name, flow in self._conductor.target.forecast.requests.items():
            rates = seen.connections.get(name)
            rate = scale * sum(rates.values()) if rates and name not in keep_alive else None
            yield ApplicationStatus(name=name, planned_rate=scale * flow.mean, rate=rate)

    def _in_fleet_time(self, drift: Drift) -> Drift:
        if drift.kind != "rate":
            return drift
        scale = self._conductor.site.time_scale
        planned, observed = scale * drift.planned, scale * drift.observed
        return Drift(kind="rate", application=drift.application, planned=planned, observed=observed)

    def _warnings(self, keep_alive: Collection[str]) -> Iterator[str]:
        conductor, state, target = self._conductor, self._conductor.state, self._conductor.target
        if conductor.stalled:
            yield f"The rollout cannot go on. {conductor.stalled}"
        if self._replanner.problem:
            yield self._replanner.problem
        if target.summary and target.summary.is_stopgap:
            yield "No plan was found that keeps the objectives, so servers run at full speed."
        elif conductor.depends_on_a_stopgap:
            yield "Some traffic still follows a stopgap, which even full speed may not hold."
        yield from _overload_warnings(conductor)
        yield from self._health_warnings()
        if keep_alive:
            yield (
                f"The servers of {listed(keep_alive)} do far more work than its new connections "
                "account for. Its clients probably use keep-alive, so its rate is unknown, and its "
                "shares may not hold: balancers route connections, not requests."
            )
        stale = [name for name, routed in state.routed.items() if routed != {state.target}]
        if stale and state.step is Step.DONE:
            yield (
                f"Balancer {listed(stale)} may still route by an older revision, so servers keep "
                "that revision's speeds too. Bring it back, or stop it and drop it from the fleet."
            )
        soon = time.time() + _EXPIRY_NOTICE_DAYS * 86400
        if expiring := [name for name, expires in self.expiries().items() if expires < soon]:
            yield f"The certificate of {listed(expiring)} is close to its expiry. Renew it."

    def _health_warnings(self) -> Iterator[str]:
        conductor, monitor = self._conductor, self._monitor
        hosts, lost = conductor.target.forecast.hosts, monitor.losses.keys()
        if stranded := {
            application
            for application, servers in hosts.items()
            if application in conductor.health.unreached
            or all(server in lost or (application, server) in lost for server in servers)
        }:
            yield f"Every server of {listed(stranded)} is lost, so its traffic cannot be moved."
        if down := [b for b in monitor.lost_back_ends if b[1] not in monitor.lost]:
            yield (
                f"Balancers cannot reach {listed(named(down))}. The other applications stay on "
                "those servers."
            )
        if silent := [n for n in conductor.state.routed if conductor.balancers[n].is_silent]:
            yield (
                f"Balancer {listed(silent)} is not reporting, so the controller cannot see "
                "where it sends the traffic of dead back ends. Check its agent."
            )


def _overload_warnings(conductor: Conductor) -> Iterator[str]:
    state, routing = conductor.state, conductor.routing
    if behind := state.behind.keys() & routing.layout.servers.keys() - conductor.target.without:
        yield (
            f"The agent of {listed(behind)} has not confirmed its new speed. Until it does, other "
            "servers take what they can of any traffic that it is too slow for."
        )
    if not (boosted := state.boosted):
        return
    causes = {
        "another server is held to an older share": routing.held,
        f"balancers avoid {listed(named(routing.avoided))}": routing.avoided,
        "an older revision may still carry traffic": len(state.live) > 1,
    }
    cause = ", and ".join(text for text, holds in causes.items() if holds)
    cause = cause or "not every balancer has shown that the extra traffic is gone"
    confirmed = {
        name for name in boosted if name in conductor.servers and conductor.servers[name].applied
    }
    if confirmed:
        yield f"Running {listed(confirmed)} at full speed, for more traffic than planned: {cause}."
    if unconfirmed := boosted - confirmed:
        yield (
            f"More traffic than planned may reach {listed(unconfirmed)}, whose agent has not "
            f"confirmed full speed: {cause}."
        )


def _attached(roster: Roster, apart_from: Container[str]) -> list[str]:
    return sorted(name for name, agent in roster.items() if agent.link and name not in apart_from)


def _agent_status(name: str, role: str, agent: Agent | None) -> AgentStatus:
    if agent is None or agent.link is None:
        return AgentStatus(
            name=name, role=role, state="down", revision=agent.revision if agent else 0
        )
    host = agent.readings.latest.host
    return AgentStatus(
        name=name,
        role=role,
        connected=True,
        state=agent.state,
        reason=agent.rejection or "",
        revision=agent.revision,
        software_version=agent.software_version,
        warnings=agent.readings.latest.warnings,
        guarding=host.guarding,
        speed=host.speed if 0 < host.speed < math.inf else None,
        measured_power=agent.readings.host_rate("energy_joules"),
    )
