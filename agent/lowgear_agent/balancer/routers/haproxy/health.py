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
        self._found_dead: dict[Endpoint, DeadBackend] = {}  # at HAProxy's last answer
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
        return {e: self._fault(seen, e, at_once=True) for e in endpoints_of(routes)}

    def follow(self, seen: Snapshot | None) -> None:
        """Take in a new snapshot. Without one, HAProxy is away, and its clients reach nothing."""
        self._seen = seen
        if seen is None:
            self.outages = dict.fromkeys(self._watched, DeadBackend("HAProxy does not answer"))
            return
        dead = {}
        for endpoint in self._watched:
            if fault := self._fault(seen, endpoint):
                dead[endpoint] = DeadBackend(fault)
                if endpoint not in self._found_dead:
                    log.warning("Back end %s is down: %s", endpoint, fault)
            elif endpoint in self._found_dead:
                log.info("Back end %s is up", endpoint)
        self.outages = self._found_dead = dead

    def _fault(self, seen: Snapshot, endpoint: Endpoint, *, at_once: bool = False) -> str | None:
        row = seen.server(self._names.slot(*endpoint.name)) if endpoint.name else None
        if row is None:
            return "HAProxy has no such server"
        if row.awaits_first_check and (outage := self._found_dead.get(endpoint)):
            return outage.cause  # a reload has only made HAProxy forget
        if at_once and row.is_going_down:
            return f"HAProxy's last check of it failed: {row.check_text}"
        return row.fault
