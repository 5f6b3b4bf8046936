"""Keep the fwmark services in step with the nftables rules that set their marks."""

from __future__ import annotations

import asyncio
import logging
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

from lowgear_agent.balancer.routers import obstacles
from lowgear_agent.balancer.routers.ipvs.kernel import Ipvs
from lowgear_agent.balancer.routers.ipvs.services import ServicePlan, plan_services
from lowgear_agent.balancer.routers.lock import RouterLock
from lowgear_agent.balancer.routers.nft.rules import mark_chains
from lowgear_agent.balancer.routers.nft.table import DESCRIPTION, NftTable
from lowgear_agent.balancer.routes import Endpoint, Placement, Route
from lowgear_agent.errors import AgentError, Rejected

log = logging.getLogger(__name__)


class IpvsRouter:
    counts_requests = False

    def __init__(self, lock: RouterLock, *, forwarding: str, marks: range) -> None:
        self._lock = lock
        self._forwarding = forwarding
        self._allowed_marks = marks
        self._table = NftTable()
        self._ipvs = Ipvs()
        self._routes: Sequence[Route] | None = None
        self._marks: Mapping[Endpoint, int] = {}
        self._repairs = obstacles.Repairs()

    async def start(self) -> None:
        self._lock.acquire()
        self._table.open()
        await self._ipvs.listing()
        self._lock.record("ipvs")

    def check(self, routes: Sequence[Route]) -> None:
        obstacles.refuse_loopback_backends(routes)
        if self._forwarding == "direct":
            _refuse_other_ports(routes)

    async def apply(self, routes: Sequence[Route]) -> None:
        plan = await self._plan(routes)
        if plan.prepare:
            await self._ipvs.perform(plan.prepare)
            if (await self._plan(routes)).prepare:
                raise AgentError("The IPVS services did not read back as written")
        chains = mark_chains(routes, plan.marks, self._allowed_marks)
        await asyncio.to_thread(self._table.write, chains)
        self._routes, self._marks = routes, plan.marks

    async def maintain(self) -> list[str]:
        if self._routes is None:
            return []  # an earlier run's services may be carrying the traffic
        if await asyncio.to_thread(self._table.repair):
            self._repairs.note(DESCRIPTION)
        plan = await self._plan(self._routes)
        if plan.prepare or plan.marks != self._marks:
            await self.apply(self._routes)
            log.warning("Put the IPVS services right: another program had changed them")
            self._repairs.note("the IPVS services")
        await self._ipvs.perform(plan.retire)
        warnings = [*self._repairs.warnings(), *obstacles.ipvs_warnings(self._routes)]
        if self._forwarding == "nat":
            warnings += obstacles.forwarding_warnings(self._routes)
        return warnings

    async def connections(self) -> Mapping[Placement, int]:
        """From nftables, since the counters of IPVS lag by seconds."""
        return await asyncio.to_thread(self._table.connections, self._routes or ())

    async def still_open(self, backends: Collection[Endpoint]) -> Mapping[Endpoint, int]:
        """IPVS counts a UDP flow together with the closed TCP connections."""
        counts = Counter[Endpoint]()
        for destinations in (await self._ipvs.listing()).ours.values():
            for found in destinations:
                counts[Endpoint(found.address, found.port, "tcp")] += found.established
                counts[Endpoint(found.address, found.port, "udp")] += found.connections
        return counts

    async def close(self) -> None:
        self._ipvs.close()
        self._lock.release()

    async def _plan(self, routes: Sequence[Route]) -> ServicePlan:
        endpoints = [backend.endpoint for route in routes for backend in route.backends]
        listing = await self._ipvs.listing()
        return plan_services(endpoints, listing, self._forwarding, self._allowed_marks)


def _refuse_other_ports(routes: Sequence[Route]) -> None:
    for route in routes:
        for backend in route.backends:
            if backend.endpoint.port != route.listener.port:
                raise Rejected(
                    f"Application {route.application!r}, server {backend.server!r}: direct routing "
                    f"cannot change port {route.listener.port} to {backend.endpoint.port}; "
                    "use one port for both, or --forwarding nat"
                )
