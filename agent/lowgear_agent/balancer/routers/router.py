"""What the balancer asks of whatever carries the traffic."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Protocol, runtime_checkable

from lowgear_agent.balancer.health import HealthSource
from lowgear_agent.balancer.routes import Endpoint, Placement, Route
from lowgear_proto.v1.agent_pb2 import LateCount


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

    async def still_open(self, backends: Collection[Endpoint]) -> Mapping[Endpoint, int] | None:
        """The connections that these have open, by a count since the last `apply`.

        They may have left the routes. None means that the count is still under way.
        """

    async def close(self) -> None:
        """Let go. Rules and weights stay in force."""


@runtime_checkable
class RequestCounter(Protocol):
    def present(self) -> Mapping[Placement, int]:
        """The requests that each back end has, or that wait for it, as of the last `connections`.

        It leaves out those whose requests it cannot see.
        """


@runtime_checkable
class Proxy(Router, Protocol):
    """A router in another program, which knows back ends by name, checks them and sees requests."""

    @property
    def health(self) -> HealthSource:
        """The program's own checks."""

    @property
    def has_restarted(self) -> bool:
        """Since the last `maintain`, which is then due at once."""

    @property
    def routed_by_request(self) -> Collection[str]:
        """The applications for which `connections` are single requests."""

    async def refresh(self) -> None:
        """Look at the program again. `check` goes by the last look."""

    async def late_counts(self) -> Sequence[LateCount]:
        """Since the start, for the applications that it times."""
