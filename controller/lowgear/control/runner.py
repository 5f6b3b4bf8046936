"""Carries out rollout.py's decisions: first store the new state, then tell the agents."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial

from lowgear.control import clock
from lowgear.control.agents.connections import Connections
from lowgear.control.errors import StoreError
from lowgear.control.health import Checks, Health, judge_health
from lowgear.control.options import ControllerOptions
from lowgear.control.revisions.addresses import Addresses
from lowgear.control.revisions.config import Config
from lowgear.control.revisions.records import Action, Entry, Outcome, Proposal
from lowgear.control.revisions.revision import Revision, unpack
from lowgear.control.rollout.assignments import balancer_assignments, server_assignments
from lowgear.control.rollout.overload import Routing
from lowgear.control.rollout.step_log import log_transition
from lowgear.control.rollout.steps import (
    UNKNOWN,
    Configs,
    Observed,
    Rollout,
    Step,
    advance,
    begin,
    begin_anew,
    routing_in_force,
    waiting_for,
)
from lowgear.control.rollout.timers import Timers
from lowgear.control.store.sqlite import Store

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.25
_BATCH_SECONDS = 0.02  # answers come in thousands; look at them together
_OLD_STORE = "the store lacks {}, which agents have, so it must be an older backup"


class RolloutRunner:
    def __init__(self, store: Store, site: Addresses, settings: ControllerOptions) -> None:
        self.store, self.site, self.settings = store, site, settings
        self.servers = Connections(store.epoch, settings)
        self.balancers = Connections(store.epoch, settings)
        self.stalled: StoreError | None = None  # why the next step cannot be stored
        self.state = store.rollout()
        self.last_revision = store.last_revision()
        self._revisions = {UNKNOWN: Revision()}
        for number in self.state.revisions - {UNKNOWN}:
            self._revisions[number] = unpack(store.proposal(number), site, settings.drift_window)
        self._writing = asyncio.Lock()
        self._news = asyncio.Event()
        self._changed = asyncio.Event()
        self._timers = Timers(clock.now())
        self.servers.expect_back(self.state.managed)
        self.balancers.expect_back(self.state.routed)
        self._publish()

    @property
    def target(self) -> Revision:
        return self._revisions[self.state.target]

    @property
    def waiting_for(self) -> frozenset[str]:
        return waiting_for(self.state, self._configs(), self._view())

    @property
    def checks(self) -> dict[str, Checks]:
        """Each balancer's last results. It routes by them until it says otherwise."""
        return {name: agent.checks for name, agent in self.balancers.items() if agent.checks}

    @property
    def health(self) -> Health:
        voters = (agent for agent in self.balancers.values() if agent.desired)
        return judge_health(tuple(a.checks for a in voters if a.checks and a.is_reporting))

    @property
    def routing(self) -> Routing:
        return routing_in_force(self.state, self._configs(), self._view().avoided)

    @property
    def depends_on_a_stopgap(self) -> bool:
        summaries = (self._revisions[number].summary for number in self.state.revisions)
        return any(summary and summary.is_stopgap for summary in summaries)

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
                async with asyncio.timeout(_TICK_SECONDS):
                    await self._news.wait()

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
        self,
        proposal: Proposal,
        revision: Revision,
        who: str,
        action: Action,
        message: str,
        boost: frozenset[str],
    ) -> int:
        """Store a revision and begin to roll it out, once the last rollout has ended.

        The servers in `boost` run at full speed until balancers have reported on the new routes.
        """

        async def commit() -> int | None:
            async with self._writing:
                if self.state.step is not Step.DONE:
                    return None
                entry = self._new_entry(who, action, message, "rolling out")
                state = replace(self.state, boosted=self.state.boosted | boost)
                return await self._begin(partial(begin, state), entry, proposal, revision)

        # Once the write is under way, memory must follow the disk even if the caller hangs up.
        while (number := await asyncio.shield(commit())) is None:
            await self.settled()
        return number

    async def set_paused(self, paused: bool, who: str, message: str) -> Entry:
        async def commit() -> Entry:
            async with self._writing:
                return await self._pause(paused, who, message)

        return await asyncio.shield(commit())

    async def overtake(self, revision: int, pause_revision: int) -> None:
        """Act on the revisions that an agent holds, if they show that the store is an old backup.

        A pause that the store has missed is kept. The routes in force are then unknown, so the
        stored policy is rolled out as if it were the first.
        """

        async def commit() -> None:
            async with self._writing:
                routes_unknown = revision > self.last_revision
                numbered = max(self.last_revision, revision, pause_revision)
                if routes_unknown and self.state.target != UNKNOWN:
                    await self._roll_out_anew(numbered, f"revision {revision}")
                if pause_revision > self.state.pause_revision and not self.state.paused:
                    why = _OLD_STORE.format(f"the pause of revision {pause_revision}")
                    await self._pause(True, "controller", why, after=numbered)

        if revision > self.last_revision or pause_revision > self.state.pause_revision:
            await asyncio.shield(commit())

    async def _roll_out_anew(self, after: int, missing: str) -> None:
        state = self.state
        proposal = await asyncio.to_thread(self.store.proposal, state.target)
        base = await asyncio.to_thread(self.store.operators_choice, state.target)
        proposal = replace(proposal, summary=replace(proposal.summary, base=base))
        why = f"{_OLD_STORE.format(missing)}; back to the policy of revision {state.target}"
        entry = self._new_entry("controller", "replan", why, "rolling out", after)
        interrupted = await asyncio.to_thread(self._concluded, state)
        await self._begin(partial(begin_anew, state), entry, proposal, self.target, interrupted)

    async def _begin(
        self,
        first_state: Callable[[int, Configs, Observed], Rollout],
        entry: Entry,
        proposal: Proposal,
        revision: Revision,
        concluded: Entry | None = None,
    ) -> int:
        configs = {**self._configs(), entry.revision: revision.config}
        state = first_state(entry.revision, configs, self._view())
        await self._append(replace(entry, summary=proposal.summary), proposal, state, concluded)
        self._revisions[entry.revision] = revision
        self._adopt(state)
        return entry.revision

    async def _pause(self, paused: bool, who: str, message: str, after: int = 0) -> Entry:
        entry = self._new_entry(who, "pause" if paused else "resume", message, "applied", after)
        state = replace(self.state, paused=paused, pause_revision=entry.revision)
        await self._append(entry, None, state)
        self._adopt(state)
        return entry

    def _new_entry(
        self, who: str, action: Action, message: str, outcome: Outcome, after: int = 0
    ) -> Entry:
        now = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"
        return Entry(max(self.last_revision, after) + 1, now, who, action, message, outcome)

    async def _append(
        self,
        entry: Entry,
        proposal: Proposal | None,
        state: Rollout,
        concluded: Entry | None = None,
    ) -> None:
        await asyncio.to_thread(self.store.append, entry, proposal, state, concluded)
        self.last_revision = entry.revision
        why = f": {entry.message}" if entry.message else ""
        log.info("revision %d: %s by %s%s", entry.revision, entry.action, entry.who, why)

    async def _catch_up(self) -> None:
        async with self._writing:
            try:
                while (state := advance(self.state, self._configs(), self._view())) != self.state:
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
        ends = new.step is Step.DONE and old.step is not Step.DONE
        self.store.update(new, self._concluded(new) if ends else None)

    def _concluded(self, state: Rollout) -> Entry | None:
        """The entry of the latest rollout, with its outcome."""
        entry = self.store.entry(state.failed or state.target)
        outcome: Outcome = "rolled back" if state.failed else "applied"
        return entry and replace(entry, outcome=outcome, reason=state.reason)

    def _adopt(self, new: Rollout) -> None:
        old, self.state, self.stalled = self.state, new, None
        log_transition(old, new)
        self._timers.note(old, new, clock.now())
        if old.step is not new.step:
            for agent in (*self.servers.values(), *self.balancers.values()):
                agent.readings.restart()
        self._revisions = {n: self._revisions[n] for n in new.revisions | {UNKNOWN}}
        self._publish()
        self._announce()
        self.notify()

    def _publish(self) -> None:
        configs = self._configs()
        self.servers.assign(server_assignments(self.state, configs))
        self.balancers.assign(balancer_assignments(self.state, configs))

    def _announce(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()

    def _configs(self) -> dict[int, Config]:
        return {number: revision.config for number, revision in self._revisions.items()}

    def _view(self) -> Observed:
        now, drain, servers = clock.now(), self._drain_seconds(), self.servers.view()
        # A host that has died is not waited for. If its agent is there, its answer counts.
        excused = self.target.without | (self.health.down_servers - servers.attached)
        reported = {n: a for n, a in self.balancers.items() if a.has_reported_on_assignment()}
        steady = {n for n, a in reported.items() if a.has_reported_on_assignment(drain)}
        # One that the fleet has dropped is sent nothing more, so its routes cannot change.
        steady |= {n for n, a in self.balancers.items() if a.is_reporting and not a.desired}
        return Observed(
            servers=replace(servers, excused=excused) if excused else servers,
            balancers=self.balancers.view(),
            checks=self.checks,
            reported=frozenset(reported),
            steady=frozenset(steady),
            timed_out=now - self._timers.step_began >= self.settings.step_timeout,
            drained=now - self._timers.drain_began >= drain,
        )

    def _drain_seconds(self) -> float:
        if self.settings.drain is not None:
            return self.settings.drain
        if not self.state.routed:
            return 0.0  # we have moved no traffic
        return 2 * max(self._revisions[n].config.longest_threshold for n in self.state.live)
