"""Watches the agents' reports for lost servers and for drift."""

from __future__ import annotations

import asyncio
import logging
import time
from collections import Counter, defaultdict
from collections.abc import Iterator

from lowgear.control.conductor import Conductor
from lowgear.control.drift import Observation, find_drift
from lowgear.control.losses import Losses, Trouble, dead_servers
from lowgear.control.readings import Readings
from lowgear.control.rollout import Step
from lowgear.control.roster import Roster
from lowgear.control.wording import listed
from lowgear_proto.v1.operator_pb2 import Drift

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.5
_DEAD = Trouble("balancers cannot reach it", patience=2.0)


class Monitor:
    def __init__(self, conductor: Conductor) -> None:
        self._conductor = conductor
        self._losses = Losses(conductor.target.without, time.monotonic())
        self._absent = Trouble("its agent is away", conductor.settings.lost_after)
        self._refusing = Trouble("its agent rejects its assignment", conductor.settings.lost_after)
        self.drift: list[Drift] = []

    @property
    def lost(self) -> dict[str, str]:
        """With the reason for each."""
        return self._losses.lost

    async def run(self) -> None:
        next_comparison = 0.0
        while True:
            now = time.monotonic()
            self._look_for_losses(now)
            if now >= next_comparison or self._conductor.state.step is not Step.DONE:
                next_comparison = now + self._conductor.settings.drift_window / 10
                self._look_for_drift()
            await asyncio.sleep(_TICK_SECONDS)

    def observe(self, *, whole_window: bool) -> Observation:
        """An application's rates are known only if every one of its balancers reports."""
        conductor, layout = self._conductor, self._conductor.target.layout
        connections: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        unreported = Counter[str]()
        for name, routing in layout.balancers.items():
            unreported.update(route.application for route in routing.routes)
            if readings := _readings(conductor.balancers, name, whole_window):
                rates = readings.connection_rates()
                unreported.subtract({application for application, _ in rates})
                for (application, server), rate in rates.items():
                    connections[application][server] += rate
        work = {}
        for name in layout.servers:
            readings = _readings(conductor.servers, name, whole_window)
            if readings and (work_rate := readings.host_rate("work")) is not None:
                work[name] = work_rate
        known = {app: rates for app, rates in connections.items() if unreported[app] == 0}
        return Observation(conductor.settings.drift_window, known, work)

    def _look_for_losses(self, now: float) -> None:
        conductor, before = self._conductor, dict(self.lost)
        servers = conductor.target.layout.servers
        reports = (
            balancer.readings.latest.balancer
            for balancer in conductor.balancers.values()
            if balancer.link and balancer.desired
        )
        conductor.dead = dead_servers(reports, conductor.dead).intersection(servers)
        self._losses.update(self._troubles(), servers, now)
        for name in sorted(self.lost.keys() - before.keys()):
            log.warning("server %s is lost: %s", name, self.lost[name])
        if back := (before.keys() - self.lost.keys()) & servers.keys():
            log.info("back in service after staying well: %s", listed(back))

    def _troubles(self) -> Iterator[tuple[str, Trouble]]:
        conductor, state = self._conductor, self._conductor.state
        for name in conductor.target.layout.servers:
            agent = conductor.servers.get(name)
            if name in conductor.dead:
                yield name, _DEAD
            if agent and agent.link:
                if agent.rejection:
                    yield name, self._refusing
            elif name in state.managed or name in state.behind:
                yield name, self._absent

    def _look_for_drift(self) -> None:
        target, before = self._conductor.target, self.drift
        if self._conductor.state.step is not Step.DONE:
            self.drift = []
            return
        self.drift = find_drift(
            self.observe(whole_window=True), target.forecast, target.layout.shares
        )
        if self.drift and not before:
            subjects = {f"{d.kind} of {d.server or d.application}" for d in self.drift}
            log.warning("drift from the plan: %s", listed(subjects))
        elif before and not self.drift:
            log.info("no drift from the plan any more")


def _readings(roster: Roster, name: str, whole_window: bool) -> Readings | None:
    agent = roster.get(name)
    if agent and agent.link and (agent.readings.is_full or not whole_window):
        return agent.readings
    return None
