"""Keep track of which back ends are dead."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import Container, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Protocol

from lowgear_agent.balancer.health_checks import Results, probe, silent_hosts
from lowgear_agent.balancer.http_checks import probe_http
from lowgear_agent.balancer.options import HttpChecks
from lowgear_agent.balancer.routes import Endpoint, Route

log = logging.getLogger(__name__)

INTERVAL_SECONDS = 1.0
PASSES_TO_RETURN = 2


@dataclass(frozen=True)
class DeadBackend:
    cause: str
    passes: int = 0  # in a row, since the last failure


class HealthSource(Protocol):
    @property
    def outages(self) -> Mapping[Endpoint, DeadBackend]:
        """Those of the watched back ends that are dead."""

    @property
    def unknown(self) -> Set[Endpoint]:
        """No check has reached a verdict on these yet."""

    @property
    def unchecked(self) -> int:
        """How many the last round left out, because this host lacked a socket or a port."""

    async def watch(self, routes: Sequence[Route], may_sleep: Set[Endpoint] = frozenset()) -> None:
        """Check their back ends from now on, and new ones at once, before they get any traffic.

        For those that `may_sleep`, silence is no pass.
        """

    async def run(self) -> None:
        """Until it is cancelled."""

    async def check_once(self, routes: Sequence[Route]) -> Results:
        """It changes nothing, so it may overlap any other call."""


def after_check(outage: DeadBackend | None, failure: str | None) -> DeadBackend | None:
    """One back end's next state. None is alive."""
    if failure is not None:
        return DeadBackend(failure)
    if outage is None or outage.passes + 1 >= PASSES_TO_RETURN:
        return None
    return DeadBackend(outage.cause, outage.passes + 1)


class HealthMonitor:
    """Checks each endpoint once in each interval, however many applications share it."""

    def __init__(self, http: HttpChecks | None = None, interval: float = INTERVAL_SECONDS) -> None:
        self._interval = interval
        self._http = http or HttpChecks()
        self._watched: Mapping[Endpoint, str | None] = {}  # with the page to ask for, if any
        self._may_sleep: Set[Endpoint] = frozenset()
        self.outages: dict[Endpoint, DeadBackend] = {}
        self.unknown: set[Endpoint] = set()
        self.unchecked = 0

    async def watch(self, routes: Sequence[Route], may_sleep: Set[Endpoint] = frozenset()) -> None:
        self._may_sleep = {endpoint for endpoint in may_sleep if endpoint.transport == "udp"}
        endpoints = self._pages(routes)
        new = {e: page for e, page in endpoints.items() if e not in self._watched}
        self._watched = endpoints
        self.outages = {e: outage for e, outage in self.outages.items() if e in endpoints}
        self.unknown = {e for e in self.unknown if e in endpoints}.union(new)
        await self._check(new)

    async def check_once(self, routes: Sequence[Route]) -> Results:
        return await self._probe_twice(self._pages(routes))

    async def run(self) -> None:
        while True:
            began = time.monotonic()
            self.unchecked = await self._check(self._watched)
            # However large the fleet, leave the event loop some time between rounds.
            await asyncio.sleep(max(0.1, began + self._interval - time.monotonic()))

    def _pages(self, routes: Sequence[Route]) -> dict[Endpoint, str | None]:
        pages: dict[Endpoint, str | None] = {}
        for route in routes:
            page = self._http.path_for(route.application)
            for backend in route.backends:
                wanted = page if backend.endpoint.transport == "tcp" else None
                pages[backend.endpoint] = pages.get(backend.endpoint) or wanted
        return pages

    async def _probe_twice(
        self, endpoints: Mapping[Endpoint, str | None], dead: Container[Endpoint] = ()
    ) -> Results:
        """One lost packet is no death: those that fail are asked again, unless known to be dead."""
        results = await self._probe(endpoints)
        suspects = {e: endpoints[e] for e, failure in results.items() if failure and e not in dead}
        for endpoint in suspects:
            del results[endpoint]
        return results | await self._probe(suspects)

    async def _probe(self, endpoints: Mapping[Endpoint, str | None]) -> Results:
        by_connection, by_page, by_host = await asyncio.gather(
            probe([endpoint for endpoint, page in endpoints.items() if not page]),
            probe_http({e: page for e, page in endpoints.items() if page}, self._http.timeout),
            silent_hosts([endpoint for endpoint in self._may_sleep if endpoint in endpoints]),
        )
        return by_connection | by_page | by_host

    async def _check(self, endpoints: Mapping[Endpoint, str | None]) -> int:
        """Returns how many could not be asked."""
        results = await self._probe_twice(endpoints, self.outages)
        self.unknown = {e for e in self.unknown if e not in results}
        for endpoint in {*self.outages, *(e for e, failure in results.items() if failure)}:
            if endpoint in results and endpoint in self._watched:
                self._record(endpoint, results[endpoint])
        return len(endpoints) - len(results)

    def _record(self, endpoint: Endpoint, failure: str | None) -> None:
        before = self.outages.pop(endpoint, None)
        if after := after_check(before, failure):
            self.outages[endpoint] = after
        if after and not before:
            log.warning("Back end %s is down: %s, twice", endpoint, failure)
        elif before and not after:
            log.info("Back end %s is up: it passed %d checks in a row", endpoint, PASSES_TO_RETURN)
