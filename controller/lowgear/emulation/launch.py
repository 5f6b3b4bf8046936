"""Starts an emulation's processes. It imports little, so that they come up while we plan."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from lowgear.emulation.interrupts import Interrupts, taking_interrupts
from lowgear.emulation.sandbox import Sandbox, open_sandbox
from lowgear.emulation.topology import Topology, build_topology
from lowgear.fleet.model import Fleet


@dataclass(frozen=True)
class Emulation:
    fleet: Fleet
    topology: Topology
    sandbox: Sandbox
    interrupts: Interrupts

    def check(self) -> None:
        """Raise if the emulation must end. Long work calls this often."""
        self.interrupts.check()
        self.sandbox.check()


@contextmanager
def launch(fleet: Fleet, time_scale: float) -> Iterator[Emulation]:
    """Start the controller and the agents, without waiting for them."""
    with taking_interrupts() as interrupts, open_sandbox() as sandbox:
        topology = build_topology(fleet, sandbox.folder, time_scale)
        for program in (topology.controller(), *topology.agents().values()):
            sandbox.start(program)
        yield Emulation(fleet, topology, sandbox, interrupts)
