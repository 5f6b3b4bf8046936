"""Starts an emulation's processes. It imports little, so that they come up while we plan."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

from lowgear.emulation.interrupts import Interrupts, taking_interrupts
from lowgear.emulation.sandbox import Child, Sandbox, open_sandbox
from lowgear.emulation.topology import Topology, build_topology
from lowgear.fleet.model import Balancing, Fleet


@dataclass(frozen=True)
class Emulation:
    fleet: Fleet
    topology: Topology
    sandbox: Sandbox
    interrupts: Interrupts
    agents: Mapping[str, Child] = field(default_factory=dict)  # those that need no HAProxy

    def check(self) -> None:
        """Raise if the emulation must end. Long work calls this often."""
        self.interrupts.check()
        self.sandbox.check()

    async def start_haproxies(self, balancing: Balancing) -> None:
        """With their agents. Call this once the services listen, or checks would find them dead."""
        agents = self.topology.agents()
        for balancer, haproxy in self.topology.haproxies.items():
            await haproxy.start(self.sandbox, balancing)
            self.sandbox.start(agents[balancer])


@contextmanager
def launch(
    fleet: Fleet, time_scale: float, haproxy: str | None = None, compression: float | None = None
) -> Iterator[Emulation]:
    """Start the controller and the agents that need no HAProxy, without waiting for them."""
    with taking_interrupts() as interrupts, open_sandbox() as sandbox:
        topology = build_topology(fleet, sandbox.folder, time_scale, haproxy, compression)
        sandbox.start(topology.controller())
        agents = {
            name: sandbox.start(agent)
            for name, agent in topology.agents().items()
            if name not in topology.haproxies
        }
        yield Emulation(fleet, topology, sandbox, interrupts, agents)
