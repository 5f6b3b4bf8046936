"""What the balancer asks of whatever carries the traffic."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Protocol

from lowgear_agent.balancer.routes import Placement, Route


class Router(Protocol):
    """Calls never overlap. Each raises AgentError, with the cause, when it fails."""

    @property
    def counts_requests(self) -> bool:
        """Whether it can route by least requests. If not, it is never given a route with weights.

        The agent tells the controller so when it attaches, which is after `start`.
        """

    async def start(self) -> None:
        """Check that this host can route. What an earlier run left in force stays in force."""

    def check(self, routes: Sequence[Route]) -> None:
        """Raise Rejected for routes that this kind of router cannot carry. No I/O."""

    async def apply(self, routes: Sequence[Route]) -> None:
        """Replace all routes at once, or none. Established connections keep their back end."""

    async def maintain(self) -> list[str]:
        """Tidy up and repair, about once a second. Returns what an operator should know."""

    async def connections(self) -> Mapping[Placement, int]:
        """How many connections each current back end was given since the start."""

    async def close(self) -> None:
        """Let go. A kernel router leaves its rules in force."""
