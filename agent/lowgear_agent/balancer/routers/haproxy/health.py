"""HAProxy's own checks, as the balancer's. The agent makes none."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Collection, Sequence
from contextlib import suppress

from lowgear_agent.balancer.health import DeadBackend
from lowgear_agent.balancer.health_checks import Results
from lowgear_agent.balancer.routers.haproxy.names import NameMap
from lowgear_agent.balancer.routers.haproxy.runtime_api import RuntimeApi
from lowgear_agent.balancer.routers.haproxy.snapshot import (
    ServerRow,
    Snapshot,
    read_process,
    read_snapshot,
)
from lowgear_agent.balancer.routes import Endpoint, Route, endpoints_of
from lowgear_agent.errors import AgentError

log = logging.getLogger(__name__)

_RELOAD_POLL_SECONDS = 0.1  # until a reload is noticed, HAProxy routes by its files' weights


class HaproxyHealth:
    unknown = frozenset[Endpoint]()
    unchecked = 0

    def __init__(self, api: RuntimeApi, names: NameMap) -> None:
        self._api, self._names = api, names
        self._watched: Collection[Endpoint] = ()
        self._seen: Snapshot | None = None
        self.outages: dict[Endpoint, DeadBackend] = {}
        self.process = ""  # the latest that answered

    async def watch(self, routes: Sequence[Route]) -> None:
        self._watched = endpoints_of(routes)
        self.follow(self._seen)

    async def run(self) -> None:
        while True:
            with suppress(AgentError):  # the router tells of it
                self.process = await read_process(self._api)
            await asyncio.sleep(_RELOAD_POLL_SECONDS)

    async def check_once(self, routes: Sequence[Route]) -> Results:
        try:
            seen = await read_snapshot(self._api)
        except AgentError:
            return {}
        return {endpoint: self._fault(seen, endpoint) for endpoint in endpoints_of(routes)}

    def follow(self, seen: Snapshot | None) -> None:
        """Take in a new snapshot. Without one, HAProxy is away, and its clients reach nothing."""
        before, self._seen, self.outages = self.outages, seen, {}
        for endpoint in self._watched:
            row = self._row(seen, endpoint) if seen else None
            if fault := self._fault(seen, endpoint):
                self.outages[endpoint] = DeadBackend(fault)
                if seen and endpoint not in before:
                    log.warning("Back end %s is down: %s", endpoint, fault)
            elif endpoint in before and row and row.awaits_first_check:
                self.outages[endpoint] = before[endpoint]  # a reload has only made it forget
            elif endpoint in before:
                log.info("Back end %s is up", endpoint)

    def _fault(self, seen: Snapshot | None, endpoint: Endpoint) -> str | None:
        if seen is None:
            return "HAProxy does not answer"
        row = self._row(seen, endpoint)
        return row.fault if row else "HAProxy has no such server"

    def _row(self, seen: Snapshot, endpoint: Endpoint) -> ServerRow | None:
        return seen.server(self._names.slot(*endpoint.name)) if endpoint.name else None
