"""What the daemon asks of a server's or a balancer's part of the agent."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol, runtime_checkable

if TYPE_CHECKING:
    from lowgear_proto.v1 import agent_pb2 as pb


class Role(Protocol):
    """The daemon never overlaps these calls, so a role needs no locks."""

    @property
    def tick_seconds(self) -> float:
        """How long the daemon waits after one tick before the next."""

    async def until_next_tick(self) -> None:
        """Wait that long, or less if something needs a tick sooner. It may overlap other calls."""

    async def start(self) -> None:
        """Take hold of the host, or raise AgentError. Called once, before anything else."""

    async def apply(self, assignment: pb.Assignment) -> None:
        """Put the assignment in force and read it back, or raise Rejected and keep the last one.

        Nothing in it has been checked yet, not even that it is meant for this role.
        """

    async def tick(self) -> None:
        """Do the periodic checks and repairs. An AgentError is shown as a warning, not fatal."""

    async def report(self) -> pb.Report:
        """Say how things stand. The daemon adds the uptime and warnings of its own."""

    async def close(self) -> None:
        """Let go of the host. Also called when start() failed part of the way."""


@runtime_checkable
class Prober(Protocol):
    """A role that can also check back ends for the controller: a balancer's."""

    @property
    def features(self) -> Sequence[str]:
        """What it can do, for the Hello. See lowgear_proto/features.py."""

    async def probe(self, request: pb.Probe) -> pb.ProbeResult:
        """Changes nothing, so it may overlap any other call, and itself."""
