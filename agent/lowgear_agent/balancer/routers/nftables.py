"""The nftables router: weighted random DNAT."""

from __future__ import annotations

import asyncio
from collections.abc import Collection, Mapping, Sequence

from lowgear_agent.balancer.routers import obstacles
from lowgear_agent.balancer.routers.lock import RouterLock
from lowgear_agent.balancer.routers.nft.rules import dnat_chains
from lowgear_agent.balancer.routers.nft.table import DESCRIPTION, NftTable
from lowgear_agent.balancer.routers.open_connections import OpenConnections
from lowgear_agent.balancer.routes import Endpoint, Placement, Route


class NftablesRouter:
    counts_requests = False

    def __init__(self, lock: RouterLock, *, masquerade: bool = False) -> None:
        self._lock = lock
        self._masquerade = masquerade
        self._table = NftTable()
        self._routes: Sequence[Route] = ()
        self._repairs = obstacles.Repairs()
        self._open = OpenConnections()

    async def start(self) -> None:
        self._lock.acquire()
        self._table.open()
        self._lock.record("nftables")

    def check(self, routes: Sequence[Route]) -> None:
        obstacles.refuse_loopback_backends(routes)

    async def apply(self, routes: Sequence[Route]) -> None:
        await asyncio.to_thread(self._table.write, dnat_chains(routes, masquerade=self._masquerade))
        self._routes = routes
        self._open.forget()

    async def maintain(self) -> list[str]:
        if await asyncio.to_thread(self._table.repair):
            self._repairs.note(DESCRIPTION)
        return [*self._repairs.warnings(), *obstacles.forwarding_warnings(self._routes)]

    async def connections(self) -> Mapping[Placement, int]:
        return await asyncio.to_thread(self._table.connections, self._routes)

    async def still_open(self, backends: Collection[Endpoint]) -> Mapping[Endpoint, int] | None:
        return await self._open.count(backends)

    async def close(self) -> None:
        self._open.forget()
        self._lock.release()
