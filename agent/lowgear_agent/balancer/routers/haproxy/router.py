"""The HAProxy router: keep a running HAProxy's weights as the routes say."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from lowgear_agent.balancer.routers.haproxy.config_file import ConfigFiles, read_config
from lowgear_agent.balancer.routers.haproxy.health import HaproxyHealth
from lowgear_agent.balancer.routers.haproxy.late_counts import (
    Increments,
    LateCounter,
    parse_table,
    threshold_commands,
)
from lowgear_agent.balancer.routers.haproxy.names import NameMap
from lowgear_agent.balancer.routers.haproxy.originals import OriginalWeights, set_weights
from lowgear_agent.balancer.routers.haproxy.runtime_api import RuntimeApi
from lowgear_agent.balancer.routers.haproxy.snapshot import Snapshot, read_snapshot
from lowgear_agent.balancer.routers.haproxy.weights import (
    cautions,
    in_safe_order,
    objections,
    wanted_weights,
)
from lowgear_agent.balancer.routers.lock import RouterLock
from lowgear_agent.balancer.routers.obstacles import Repairs
from lowgear_agent.balancer.routes import Endpoint, Placement, Route
from lowgear_agent.errors import AgentError, Rejected
from lowgear_proto.haproxy_lines import TABLE
from lowgear_proto.v1.agent_pb2 import LateCount

log = logging.getLogger(__name__)

_ATTEMPTS = 3  # a reload in the middle of a change undoes its first part


class HaproxyRouter:
    counts_requests = True

    def __init__(
        self,
        socket: Path,
        names: NameMap,
        config_paths: Sequence[Path],
        *,
        state_dir: Path,
        dry_run: bool,
    ) -> None:
        self._api, self._names, self._config_paths = RuntimeApi(socket), names, config_paths
        self._state_dir, self._dry_run = state_dir, dry_run
        self._lock, self._originals = RouterLock(state_dir), OriginalWeights(state_dir)
        self.health = HaproxyHealth(self._api, names)
        self._routes: Sequence[Route] | None = None
        self._seen, self._config = Snapshot("", {}), ConfigFiles()
        self._maintained = ""  # the process whose weights were last put right
        self._repairs = Repairs("look for a script or an agent check that sets them")
        self._new_picks, self._picks = Increments[Placement](), Counter[Placement]()
        self._late = LateCounter(names)

    @property
    def has_restarted(self) -> bool:
        return self.health.process != self._maintained

    @property
    def routed_by_request(self) -> Collection[str]:
        backends = {r.application: self._names.backend(r.application) for r in self._routes or ()}
        rows = self._seen.backends
        return [app for app, name in backends.items() if name in rows and rows[name].is_http]

    async def start(self) -> None:
        await self._api.require_admin()
        await self.refresh()
        if self._dry_run:
            print(f"would set weights in HAProxy through {self._api.path}", flush=True)
            return
        self._lock.acquire(self._api.path)
        self._originals.load()
        if (earlier := self._originals.socket) and earlier.resolve() != self._api.path.resolve():
            raise AgentError(
                f"The weights that were set through {earlier} are still in force. Run "
                f"`lowgear-agent restore --state-dir {self._state_dir}` before you change sockets."
            )
        self._lock.record("haproxy")

    async def refresh(self) -> None:
        try:
            seen = await read_snapshot(self._api)
            if seen.process != self._seen.process:  # later edits are not in force
                self._config = await read_config(self._api, self._config_paths)
        except AgentError:
            self.health.follow(None)
            raise
        self._adopt(seen)

    def check(self, routes: Sequence[Route]) -> None:
        if objection := next(objections(routes, self._names, self._seen, self._config), None):
            raise Rejected(objection)

    async def apply(self, routes: Sequence[Route]) -> None:
        await self.refresh()
        if self._dry_run:
            wanted = wanted_weights(routes, self._names, self._seen)
            for changes in in_safe_order(wanted, self._seen):
                for slot, weight in changes.items():
                    print(f"would set {slot} to weight {weight}", flush=True)
            return
        try:
            await self._put_in_force(routes)
        except AgentError:
            with suppress(AgentError):  # `maintain` tries again
                await self.refresh()
                await self._put_in_force(self._routes or ())
            raise
        self._routes = routes
        self._adopt(self._seen)  # new back ends are counted from here

    async def maintain(self) -> list[str]:
        self._maintained, earlier = self.health.process, self._maintained
        await self.refresh()
        if self._routes is None:
            return []  # an earlier run's weights may be carrying the traffic
        seen = self._seen
        if in_safe_order(wanted_weights(self._routes, self._names, seen), seen):
            await self._put_in_force(self._routes)
            if seen.process == earlier:
                self._repairs.note("HAProxy's weights")
            else:
                log.info("HAProxy was reloaded; set its weights again")
        self._maintained = seen.process
        return [
            *objections(self._routes, self._names, seen, self._config),
            *self._repairs.warnings(),
            *(text for route in self._routes for text in cautions(route, self._names, seen)),
        ]

    async def connections(self) -> Mapping[Placement, int]:
        await self.refresh()
        return dict(self._picks)

    async def still_open(self, backends: Collection[Endpoint]) -> Mapping[Endpoint, int]:
        await self.refresh()
        rows = {e: self._seen.server(self._names.slot(*e.name)) for e in backends if e.name}
        return {endpoint: row.open for endpoint, row in rows.items() if row}

    async def late_counts(self) -> Sequence[LateCount]:
        routes, seen = self._routes or (), self._seen
        if not routes or (table := parse_table(await self._api.ask(f"show table {TABLE}"))) is None:
            return []
        if commands := threshold_commands(routes, self._names, seen, table):
            await self._api.change(commands)
            table = parse_table(await self._api.ask(f"show table {TABLE}")) or {}
            self._late.skip()
        return self._late.advance(routes, seen, table)

    async def close(self) -> None:
        self._lock.release()

    def _adopt(self, seen: Snapshot) -> None:
        self._seen = seen
        self.health.process = seen.process
        self.health.follow(seen)
        picks = {
            route.placement(backend): row.picks
            for route in self._routes or ()
            for backend in route.backends
            if (row := seen.server(self._names.slot(route.application, backend.server)))
        }
        self._picks += self._new_picks.since_last(seen.process, picks)

    async def _put_in_force(self, routes: Sequence[Route]) -> None:
        for attempts_left in reversed(range(_ATTEMPTS)):
            process = self._seen.process
            try:
                await self._set_weights(routes)
            except AgentError:
                await self.refresh()
                if process == self._seen.process or not attempts_left:
                    raise
            else:
                return

    async def _set_weights(self, routes: Sequence[Route]) -> None:
        """A backend that has left the routes gets its own weights back."""
        api, seen, originals = self._api, self._seen, self._originals
        wanted = wanted_weights(routes, self._names, seen)
        targets = {**await originals.read(api, seen), **wanted}
        await originals.save(api, seen, targets)
        seen = await set_weights(api, targets, seen)
        if seen.process != self._seen.process:
            raise AgentError("HAProxy was reloaded while its weights were being set")
        await originals.save(api, seen, wanted)
        self._adopt(seen)
