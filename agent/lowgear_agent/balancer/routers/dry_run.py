"""Stands in for a router: prints each change and makes none. It needs no privilege."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence

from lowgear_agent.balancer.routers.router import Router
from lowgear_agent.balancer.routes import Endpoint, Placement, Route


class DryRunRouter:
    def __init__(self, real: Router, means: str) -> None:
        self._real = real
        self._means = means
        self._routes: Sequence[Route] = ()

    @property
    def counts_requests(self) -> bool:
        return self._real.counts_requests

    async def start(self) -> None:
        print(f"would route with {self._means}", flush=True)

    def check(self, routes: Sequence[Route]) -> None:
        self._real.check(routes)

    async def apply(self, routes: Sequence[Route]) -> None:
        for line in _changes(self._routes, routes):
            print(line, flush=True)
        self._routes = routes

    async def maintain(self) -> list[str]:
        return []

    async def connections(self) -> Mapping[Placement, int]:
        return {}

    async def still_open(self, backends: Collection[Endpoint]) -> Mapping[Endpoint, int]:
        return {}

    async def close(self) -> None:
        """The real router was never started."""


def _changes(old: Sequence[Route], new: Sequence[Route]) -> Iterator[str]:
    listeners = {route.listener for route in new}
    for route in old:
        if route.listener not in listeners:
            yield f"would stop routing {route.application!r} on {route.listener}"
    unchanged = set(old)
    for route in new:
        if route not in unchanged:
            yield f"would route {route.application!r} on {route.listener} {_order(route)}:"
            for backend in route.backends:
                weighted = route.by_least_requests
                part = f"weight {backend.weight:3}" if weighted else f"{backend.share:7.2%}"
                yield f"  {part} to {backend.server!r} at {backend.endpoint}"


def _order(route: Route) -> str:
    if route.by_least_requests:
        return "by least requests"
    return f"in a sequence of {len(route.sequence)}" if route.sequence else "at random"
