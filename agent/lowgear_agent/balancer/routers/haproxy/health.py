"""HAProxy's own checks, as the balancer's. The agent adds one only for drained servers."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Collection, Sequence, Set
from contextlib import suppress

from lowgear_agent.balancer.health import DeadBackend
from lowgear_agent.balancer.health_checks import Results
from lowgear_agent.balancer.routers.haproxy.knock import knock
from lowgear_agent.balancer.routers.haproxy.names import NameMap
from lowgear_agent.balancer.routers.haproxy.runtime_api import RuntimeApi
from lowgear_agent.balancer.routers.haproxy.snapshot import (
    Snapshot,
    read_process,
    read_snapshot,
)
from lowgear_agent.balancer.routes import Endpoint, Route, drained_of, endpoints_of
from lowgear_agent.errors import AgentError

log = logging.getLogger(__name__)

_RELOAD_POLL_SECONDS = 0.1  # until a reload is noticed, HAProxy routes by its files' weights
_KNOCK_SECONDS = 0.5


class HaproxyHealth:
    unknown = frozenset[Endpoint]()
    unchecked = 0

    def __init__(self, api: RuntimeApi, names: NameMap) -> None:
        self._api, self._names = api, names
        self._watched = self._drained = frozenset[Endpoint]()
        # Those that have left `drained` and passed no check since, with how the last knock failed.
        self._returning: dict[Endpoint, str | None] = {}
        self._seen: Snapshot | None = None
        self._found_dead: dict[Endpoint, DeadBackend] = {}  # at HAProxy's last answer
        self.outages: dict[Endpoint, DeadBackend] = {}
        self.process = ""  # the latest that answered

    async def watch(self, routes: Sequence[Route], may_sleep: Set[Endpoint] = frozenset()) -> None:
        watched = endpoints_of(routes)
        returning = await self._knock(self._seen, (watched - self._watched) & self._drained)
        self._returning = {e: why for e, why in self._returning.items() if e in watched} | returning
        self._watched, self._drained = watched, drained_of(routes)
        self.follow(self._seen)

    async def run(self) -> None:
        await asyncio.gather(self._look_for_reloads(), self._keep_knocking())

    async def check_once(self, routes: Sequence[Route]) -> Results:
        try:
            seen = await read_snapshot(self._api)
        except AgentError:
            return {}
        asked = endpoints_of(routes)
        knocks = await self._knock(seen, asked & {*self._drained, *self._returning})
        return {e: self._fault(seen, e, at_once=True) or knocks.get(e) for e in asked}

    def follow(self, seen: Snapshot | None) -> None:
        """Take in a new snapshot. Without one, HAProxy is away, and its clients reach nothing."""
        self._seen = seen
        if seen is None:
            self.outages = dict.fromkeys(self._watched, DeadBackend("HAProxy does not answer"))
            return
        dead = {}
        for endpoint in self._watched:
            if endpoint in self._returning:
                fault = self._fault(seen, endpoint, at_once=True) or self._returning[endpoint]
                if not fault:
                    del self._returning[endpoint]
            else:
                fault = self._fault(seen, endpoint)
            if fault:
                dead[endpoint] = DeadBackend(fault)
                if endpoint not in self._found_dead:
                    log.warning("Back end %s is down: %s", endpoint, fault)
            elif endpoint in self._found_dead:
                log.info("Back end %s is up", endpoint)
        self.outages = self._found_dead = dead

    async def _look_for_reloads(self) -> None:
        while True:
            with suppress(AgentError):  # the router tells of it
                self.process = await read_process(self._api)
            await asyncio.sleep(_RELOAD_POLL_SECONDS)

    async def _keep_knocking(self) -> None:
        while True:
            await asyncio.sleep(_KNOCK_SECONDS)
            knocks = await self._knock(self._seen, list(self._returning))
            self._returning.update({e: why for e, why in knocks.items() if e in self._returning})

    async def _knock(self, seen: Snapshot | None, endpoints: Collection[Endpoint]) -> Results:
        """Not at those that HAProxy has as down: a silent host would hold up a change of routes."""
        if seen is None:
            return dict.fromkeys(endpoints, "HAProxy does not answer")
        faults = {e: self._fault(seen, e, at_once=True) for e in endpoints}
        slots = {self._names.slot(*e.name): e for e in endpoints if e.name and not faults[e]}
        failed = await knock(seen, slots)
        return faults | {slots[s]: f"a connection to it failed: {why}" for s, why in failed.items()}

    def _fault(self, seen: Snapshot, endpoint: Endpoint, *, at_once: bool = False) -> str | None:
        row = seen.server(self._names.slot(*endpoint.name)) if endpoint.name else None
        if row is None:
            return "HAProxy has no such server"
        if row.awaits_first_check and (outage := self._found_dead.get(endpoint)):
            return outage.cause  # a reload has only made HAProxy forget
        if at_once and row.is_going_down:
            return f"HAProxy's last check of it failed: {row.check_text}"
        return row.fault
