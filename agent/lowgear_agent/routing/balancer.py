"""The balancer's role: keep a router programmed with the plan, less the back ends that are dead."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import time
from collections.abc import Container, Sequence

from lowgear_agent.errors import AgentError, Rejected
from lowgear_agent.routing.draw import without_dead
from lowgear_agent.routing.health import HealthMonitor
from lowgear_agent.routing.router import Router
from lowgear_agent.routing.routes import Endpoint, Route
from lowgear_agent.routing.sockets import allow_many_sockets
from lowgear_agent.routing.validation import read_routes
from lowgear_proto.v1 import agent_pb2 as pb

log = logging.getLogger(__name__)

_MAINTAIN_SECONDS = 1.0
_MOST_WARNINGS = 20


class Balancer:
    tick_seconds = 0.1

    def __init__(self, router: Router) -> None:
        self._router = router
        self._health = HealthMonitor()
        self._checks: asyncio.Task[None] | None = None
        self._plan: Sequence[Route] = ()
        self._left_out: frozenset[Endpoint] = frozenset()  # the dead, as the router last heard
        self._router_warnings: list[str] = []
        self._maintain_at = 0.0

    async def start(self) -> None:
        allow_many_sockets()
        await self._router.start()
        self._checks = asyncio.create_task(self._health.run())

    async def apply(self, assignment: pb.Assignment) -> None:
        plan = read_routes(assignment)
        self._router.check(plan)
        try:
            await self._health.watch(_endpoints(self._plan) | _endpoints(plan))
            await self._program(plan)
        except AgentError as error:
            raise Rejected(str(error)) from error
        finally:
            await self._health.watch(_endpoints(self._plan))

    async def tick(self) -> None:
        if self._checks and self._checks.done():
            self._checks.result()  # a fault in the checks must not pass for good health
        if self._plan and self._health.outages.keys() != self._left_out:
            await self._program(self._plan)
            log.info("Changed the draw. Back ends that are down: %d", len(self._left_out))
        if time.monotonic() >= self._maintain_at:
            self._maintain_at = time.monotonic() + _MAINTAIN_SECONDS
            self._router_warnings = await self._router.maintain()

    async def report(self) -> pb.Report:
        counts = await self._router.connections()
        backends = [
            pb.BackendReport(
                application=route.application,
                server=backend.server,
                connections=counts.get(route.placement(backend), 0),
                healthy=backend.endpoint not in self._left_out,
            )
            for route in self._plan
            for backend in route.backends
        ]
        return pb.Report(warnings=self._warnings(), balancer=pb.BalancerReport(backends=backends))

    async def close(self) -> None:
        if self._checks:
            self._checks.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await self._checks
        await self._router.close()

    async def _program(self, plan: Sequence[Route]) -> None:
        dead = _endpoints(plan).intersection(self._health.outages)
        await self._router.apply([without_dead(route, dead) for route in plan])
        self._plan, self._left_out = plan, dead

    def _warnings(self) -> list[str]:
        warnings = list(self._router_warnings)
        if self._health.unchecked:
            warnings.append(
                f"Could not open sockets to check {self._health.unchecked} back ends; "
                "raise the agent's limit on open files"
            )
        pools = (_pool_warning(route, self._left_out) for route in self._plan)
        warnings.extend(warning for warning in pools if warning)
        if (more := len(warnings) - _MOST_WARNINGS) > 0:
            warnings[_MOST_WARNINGS:] = [f"and {more} more warnings"]
        return warnings


def _endpoints(routes: Sequence[Route]) -> frozenset[Endpoint]:
    return frozenset(backend.endpoint for route in routes for backend in route.backends)


def _pool_warning(route: Route, dead: Container[Endpoint]) -> str | None:
    if any(backend.share > 0 and backend.endpoint not in dead for backend in route.backends):
        return None
    if any(backend.endpoint not in dead for backend in route.backends):
        return f"No planned back end of {route.application!r} is up, so its standbys serve it"
    return f"No back end of {route.application!r} passes its check, so the planned split stands"
