"""What the agents' reports say of the load since the last look."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from lowgear.control import clock
from lowgear.control.agents.connections import RETURN_SECONDS, AgentConnection
from lowgear.control.agents.late_counts import Tally
from lowgear.control.revisions.objectives import Owner
from lowgear.control.state import FleetState
from lowgear.control.watch.drift import find_keep_alive
from lowgear.control.watch.latency import LatencyWatch
from lowgear.control.watch.monitor import Monitor
from lowgear.gears.shifting.allowance import Spending
from lowgear.gears.table import GearTable

_PATIENCE = RETURN_SECONDS + 3  # to come back after a restart of the controller, and report twice


@dataclass(frozen=True)
class Sample:
    """What is unknown is left out."""

    rates: Mapping[str, float]  # by application, in the fleet's time
    counts: Mapping[Owner, Tally]
    work: Mapping[str, float]  # by server: what it did a second, over the drift window


class Sampler:
    def __init__(self, state: FleetState, monitor: Monitor, latency: LatencyWatch) -> None:
        self._state, self._monitor, self._latency = state, monitor, latency
        self._due_since = math.inf

    def is_ready(self) -> bool:
        """For a sample that is due. It waits a little for a balancer whose count should come."""
        now = clock.now()
        self._due_since = min(self._due_since, now)
        return now - self._due_since > _PATIENCE or not any(
            agent is not None
            and not agent.arrivals.seconds
            and (agent.left > now - RETURN_SECONDS or not (agent.is_silent or agent.rejection))
            for agent in self._balancers().values()
        )

    def take(self) -> Sample:
        self._due_since = math.inf
        state, seen = self._state, self._monitor.observe(whole_window=False)
        rates, unknown = dict[str, float](), set(find_keep_alive(seen, state.target.expected))
        for name, agent in self._balancers().items():
            counted = agent.arrivals.take() if agent and agent.is_reporting else {}
            for route in state.target.config.balancers[name].routes:
                if (application := route.application) not in counted:
                    unknown.add(application)
                rates[application] = rates.get(application, 0.0) + counted.get(application, 0.0)
        scale = state.addresses.time_scale
        known = {name: rate * scale for name, rate in rates.items() if name not in unknown}
        return Sample(known, self._latency.take_counts(), seen.work)

    def spending(self, table: GearTable, sample: Sample) -> Spending | None:
        """None unless each application's objective is timed, and some server's if they have any."""
        stated = {
            o: each for o, each in self._state.target.objectives.by_owner.items() if each.is_stated
        }
        applications = stated.keys() & {Owner("application", a) for a in table.set.applications}
        servers = stated.keys() & {Owner("server", name) for name in table.names}
        timed = sample.counts.keys() | self._latency.timed
        if not applications <= timed or (servers and servers.isdisjoint(timed)):
            return None
        return {
            spender(owner): (tally.late, tally.requests * stated[owner].violation)
            for owner, tally in sample.counts.items()
            if tally.requests and (owner in applications or owner in servers)
        }

    def present(self, table: GearTable) -> float | None:
        """Balancers come first: they also see the requests that wait for a worker."""
        state, names = self._state, table.set.applications
        reports = [a.readings.latest.balancer for a in self._balancers().values() if a]
        backends = [b for report in reports for b in report.backends if b.application in names]
        if backends and all(backend.HasField("present") for backend in backends):
            return sum(backend.present for backend in backends)
        shares = state.target.config.shares
        serving = {server for (app, server), share in shares.items() if share and app in names}
        hosts = [a.readings.latest.host for a in map(state.servers.get, serving) if a and a.stream]
        if hosts and all(host.HasField("requests_present") for host in hosts):
            return sum(host.requests_present for host in hosts)
        return None

    def _balancers(self) -> dict[str, AgentConnection | None]:
        state = self._state
        return {name: state.balancers.get(name) for name in state.target.config.balancers}


def spender(owner: Owner) -> str:
    """An objective's name in the rule's memory."""
    return f"{owner.kind} {owner.name}"
