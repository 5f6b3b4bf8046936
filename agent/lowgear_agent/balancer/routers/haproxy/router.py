"""The HAProxy router: keep a running HAProxy's weights as the routes say."""

from __future__ import annotations

import asyncio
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
    with_drained,
)
from lowgear_agent.balancer.routers.haproxy.names import NameMap
from lowgear_agent.balancer.routers.haproxy.old_processes import OldProcesses
from lowgear_agent.balancer.routers.haproxy.originals import OriginalWeights, set_weights
from lowgear_agent.balancer.routers.haproxy.present import requests_present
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

_ATTEMPTS = 5  # in the middle of a reload, the parts of a change reach different processes
_RETRY_SECONDS = 0.02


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
        self._trouble = ""  # why the last look failed
        self._old_processes = OldProcesses()
        self._maintained = ""  # the process that `maintain` last tried
        self._in_force_in = ""  # the process that last had the right weights
        self._repairs = Repairs("look for a script or an agent check that sets them")
        self._new_picks, self._picks = Increments[Placement](), Counter[Placement]()
        self._late = LateCounter(names)
        self._timed: Sequence[Route] = ()

    @property
    def has_restarted(self) -> bool:
        return self.health.process != self._maintained

    @property
    def routed_by_request(self) -> Collection[str]:
        backends = {r.application: self._names.backend(r.application) for r in self._routes or ()}
        rows = self._seen.backends
        return [app for app, name in backends.items() if name in rows and rows[name].is_http]

    async def start(self) -> None:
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
                await self._api.require_admin()
                self._config = await read_config(self._api, self._config_paths)
        except AgentError as error:
            self._trouble = str(error)
            self.health.follow(None)
            raise
        self._trouble = ""
        self._adopt(seen)

    def check(self, routes: Sequence[Route]) -> None:
        found = objections(routes, self._names, self._seen, self._config)
        if objection := self._trouble or next(found, None):
            raise Rejected(objection)

    async def apply(self, routes: Sequence[Route]) -> None:
        await self.refresh()
        if self._dry_run:
            wanted = wanted_weights(routes, self._names, self._seen)
            for changes in in_safe_order(wanted, self._seen):
                for slot, weight in changes.items():
                    print(f"would set {slot} to weight {weight}", flush=True)
            return
        before = self._seen
        try:
            await self._put_in_force(routes)
        except AgentError:
            with suppress(AgentError):  # `maintain` tries again
                await self.refresh()
                await self._go_back(before, routes)
            raise
        self._routes = routes
        self._timed = with_drained(routes, self._timed)
        self._adopt(self._seen)  # new back ends are counted from here

    async def maintain(self) -> list[str]:
        self._maintained, earlier = self.health.process, self._in_force_in
        await self.refresh()
        if self._routes is None:
            self._maintained = self._seen.process
            return []  # an earlier run's weights may be carrying the traffic
        seen = self._seen
        if in_safe_order(wanted_weights(self._routes, self._names, seen), seen):
            await self._put_in_force(self._routes)
            if seen.process == earlier:
                self._repairs.note("HAProxy's weights")
            else:
                log.info("HAProxy was reloaded; set its weights again")
        self._maintained = self._in_force_in = self._seen.process
        return [
            *objections(self._routes, self._names, seen, self._config),
            *self._repairs.warnings(),
            *(text for r in self._routes for text in cautions(r, self._names, seen, self._config)),
        ]

    async def connections(self) -> Mapping[Placement, int]:
        await self.refresh()
        return dict(self._picks)

    def present(self) -> Mapping[Placement, int]:
        return {
            placement: count
            for route in self._routes or ()
            for placement, count in requests_present(route, self._names, self._seen).items()
        }

    async def still_open(self, backends: Collection[Endpoint]) -> Mapping[Endpoint, int]:
        await self.refresh()
        counts = {}
        for endpoint in backends:
            if endpoint.name:
                row = self._seen.server(slot := self._names.slot(*endpoint.name))
                counts[endpoint] = (row.open if row else 0) + self._old_processes.open(slot)
        return counts

    async def late_counts(self) -> Sequence[LateCount]:
        routes, seen = self._timed, self._seen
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
        self._old_processes.follow(self._seen, seen)
        self._seen = seen
        self.health.process = seen.process
        self.health.follow(seen)
        picks = {
            route.placement(backend): row.picks
            for route in self._routes or ()
            for backend in route.backends + route.drained
            if (row := seen.server(self._names.slot(route.application, backend.server)))
        }
        self._picks += self._new_picks.since_last(seen.process, picks)

    async def _put_in_force(self, routes: Sequence[Route]) -> None:
        for attempts_left in reversed(range(_ATTEMPTS)):
            try:
                await self._set_weights(routes)
            except AgentError:
                if not attempts_left:
                    raise
                await asyncio.sleep(_RETRY_SECONDS)
                await self.refresh()
            else:
                return

    async def _go_back(self, before: Snapshot, failed: Sequence[Route]) -> None:
        if self._routes is not None:
            await self._put_in_force(self._routes)
        else:  # to an earlier run's weights, which the originals are not
            touched = wanted_weights(failed, self._names, before)
            weights = {slot: row.weight for slot in touched if (row := before.server(slot))}
            await set_weights(self._api, weights, self._seen)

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
        self._in_force_in = seen.process
        self._adopt(seen)
