"""Carries out rollout.py's decisions: first store the new state, then tell the agents."""

from __future__ import annotations

import asyncio
import logging
import time
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime

from lowgear.control.assignments import balancer_assignments, server_assignments
from lowgear.control.errors import StoreError
from lowgear.control.history import Action, Entry, Outcome, Proposal
from lowgear.control.journal import log_transition
from lowgear.control.layout import Layout
from lowgear.control.revision import Revision, unpack
from lowgear.control.rollout import UNKNOWN, Rollout, Step, View, advance, begin, waiting_for
from lowgear.control.roster import Roster
from lowgear.control.settings import Settings
from lowgear.control.site import Site
from lowgear.control.store import Store
from lowgear.control.timers import Timers

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.25
_BATCH_SECONDS = 0.02  # answers come in thousands; look at them together


class Conductor:
    def __init__(self, store: Store, site: Site, settings: Settings) -> None:
        self.store, self.site, self.settings = store, site, settings
        self.servers = Roster(store.epoch, settings.drift_window)
        self.balancers = Roster(store.epoch, settings.drift_window)
        self.dead: frozenset[str] = frozenset()  # as balancers see it; the monitor keeps this
        self.stalled: StoreError | None = None  # why the next step cannot be stored
        self.state = store.rollout()
        self._revisions = {UNKNOWN: Revision()}
        for number in self.state.revisions - {UNKNOWN}:
            self._revisions[number] = unpack(store.proposal(number), site, settings.drift_window)
        self._writing = asyncio.Lock()
        self._news = asyncio.Event()
        self._changed = asyncio.Event()
        self._timers = Timers(time.monotonic())
        self.servers.expect_back(self.state.managed)
        self.balancers.expect_back(self.state.routed)
        self._publish()

    @property
    def target(self) -> Revision:
        return self._revisions[self.state.target]

    @property
    def waiting_for(self) -> frozenset[str]:
        return waiting_for(self.state, self._layouts(), self._view())

    def notify(self) -> None:
        """An agent has come, gone or answered."""
        self._news.set()

    async def run(self) -> None:
        while True:
            self._news.clear()
            await self._catch_up()
            self.servers.forget_strangers()
            self.balancers.forget_strangers()
            await asyncio.sleep(_BATCH_SECONDS)
            with suppress(TimeoutError):
                await asyncio.wait_for(self._news.wait(), _TICK_SECONDS)

    async def changed_from(self, state: Rollout) -> None:
        if self.state is state and self.stalled is None:
            await self._changed.wait()
        if self.state is state and self.stalled:
            raise StoreError(str(self.stalled))

    async def settled(self) -> None:
        """Return once no rollout is under way."""
        async with self._writing:
            pass  # one may be about to begin
        while self.state.step is not Step.DONE:
            await self.changed_from(self.state)

    async def start(
        self, proposal: Proposal, revision: Revision, who: str, action: Action, message: str
    ) -> int:
        """Store a revision and begin to roll it out. The caller has waited for `settled`."""

        async def commit() -> int:
            async with self._writing:
                entry = await self._new_entry(who, action, message, "rolling out")
                layouts = {**self._layouts(), entry.revision: revision.layout}
                state = begin(self.state, entry.revision, layouts, self._view())
                entry = replace(entry, summary=proposal.summary)
                await self._append(entry, proposal, state)
                self._revisions[entry.revision] = revision
                self._adopt(state)
                return entry.revision

        # Once the write is under way, memory must follow the disk even if the caller hangs up.
        return await asyncio.shield(commit())

    async def set_paused(self, paused: bool, who: str, message: str) -> Entry:
        async def commit() -> Entry:
            async with self._writing:
                action: Action = "pause" if paused else "resume"
                entry = await self._new_entry(who, action, message, "applied")
                state = replace(self.state, paused=paused)
                await self._append(entry, None, state)
                self._adopt(state)
                return entry

        return await asyncio.shield(commit())

    async def _new_entry(self, who: str, action: Action, message: str, outcome: Outcome) -> Entry:
        number = await asyncio.to_thread(self.store.last_revision) + 1
        now = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"
        return Entry(number, now, who, action, message, outcome)

    async def _append(self, entry: Entry, proposal: Proposal | None, state: Rollout) -> None:
        await asyncio.to_thread(self.store.append, entry, proposal, state)
        why = f": {entry.message}" if entry.message else ""
        log.info("revision %d: %s by %s%s", entry.revision, entry.action, entry.who, why)

    async def _catch_up(self) -> None:
        async with self._writing:
            try:
                while (state := advance(self.state, self._layouts(), self._view())) != self.state:
                    await asyncio.to_thread(self._record, self.state, state)
                    self._adopt(state)
            except StoreError as error:
                if self.stalled is None:
                    log.error("holding at step %s: %s", self.state.step, error)
                self.stalled = error
                self._announce()
            else:
                self.stalled = None

    def _record(self, old: Rollout, new: Rollout) -> None:
        entry = None
        if new.step is Step.DONE and old.step is not Step.DONE:
            entry = self.store.entry(new.failed or new.target)
        outcome: Outcome = "rolled back" if new.failed else "applied"
        self.store.update(new, entry and replace(entry, outcome=outcome, reason=new.reason))

    def _adopt(self, new: Rollout) -> None:
        old, self.state, self.stalled = self.state, new, None
        log_transition(old, new)
        self._timers.note(old, new, time.monotonic())
        if old.step is not new.step:
            for agent in (*self.servers.values(), *self.balancers.values()):
                agent.readings.restart()
        self._revisions = {n: self._revisions[n] for n in new.revisions | {UNKNOWN}}
        self._publish()
        self._announce()
        self.notify()

    def _publish(self) -> None:
        layouts = self._layouts()
        self.servers.assign(server_assignments(self.state, layouts))
        self.balancers.assign(balancer_assignments(self.state, layouts))

    def _announce(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()

    def _layouts(self) -> dict[int, Layout]:
        return {number: revision.layout for number, revision in self._revisions.items()}

    def _view(self) -> View:
        now = time.monotonic()
        return View(
            servers=self.servers.view(excused=self.dead | self.target.without),
            balancers=self.balancers.view(),
            timed_out=now - self._timers.step_began >= self.settings.step_timeout,
            drained=now - self._timers.drain_began >= self._drain_seconds(),
        )

    def _drain_seconds(self) -> float:
        if self.settings.drain is not None:
            return self.settings.drain
        if not self.state.routed:
            return 0.0  # we have moved no traffic
        return 2 * max(self._revisions[n].layout.longest_threshold for n in self.state.live)
