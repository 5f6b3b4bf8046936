"""Makes and rolls out the plans that replan_rules.py finds to be due."""

from __future__ import annotations

import asyncio
import logging
import math
from dataclasses import replace
from typing import NamedTuple

from lowgear.control import clock
from lowgear.control.changes.jobs import Planner, Replan
from lowgear.control.changes.queue import ChangeQueue
from lowgear.control.revisions.records import Proposal
from lowgear.control.runner import RolloutRunner
from lowgear.control.watch.drift import Observation
from lowgear.control.watch.monitor import Monitor
from lowgear.control.watch.replan_rules import Backoff, Need, find_need, is_stale
from lowgear.errors import LowgearError

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.25
_WINDOWS_BETWEEN_DRIFT_PLANS = 5


class _Failure(NamedTuple):
    revision: int  # the one that could not be replaced
    for_drift: bool
    text: str


class Replanner:
    def __init__(
        self, runner: RolloutRunner, changes: ChangeQueue, monitor: Monitor, planner: Planner
    ) -> None:
        self._runner, self._changes, self._monitor = runner, changes, monitor
        self._planner = planner
        self._next_drift_plan = -math.inf
        self._backoff = Backoff()
        self._failure: _Failure | None = None
        self.planning_for = ""  # why a plan is being made, while one is

    @property
    def problem(self) -> str:
        """Why the plan that is due is not in force."""
        failure = self._failure
        return failure.text if failure and failure.revision == self._runner.state.target else ""

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_TICK_SECONDS)
            if self._changes.idle and not self._runner.state.paused:
                await self._cycle()

    async def _cycle(self) -> None:
        runner, monitor, now = self._runner, self._monitor, clock.now()
        may_follow_drift = runner.settings.replan_on_drift and now >= self._next_drift_plan
        seen = monitor.observe(whole_window=True) if may_follow_drift and monitor.drift else None
        if (need := self._need(seen)) is None:
            # Drift is looked at again only after a rest. Until then, its failure stands.
            if may_follow_drift or not (self._failure and self._failure.for_drift):
                self._failure = None
            return
        attempt = runner.state.target, need.conditions.without, need.conditions.down
        if self._backoff.allows(attempt, now) and (failure := await self._try(need, seen)):
            self._backoff = self._backoff.after_failure(attempt, clock.now())
            text = f"A new plan is due ({need.why}), but failed: {failure}"
            self._failure = _Failure(runner.state.target, need.for_drift, text)
            log.error("re-plan failed, and will be tried again: %s", failure)

    def _need(self, seen: Observation | None) -> Need | None:
        runner, monitor = self._runner, self._monitor
        drifted = seen if monitor.drift else None
        return find_need(runner.target, monitor.losses, runner.health, drifted)

    async def _try(self, need: Need, seen: Observation | None) -> str | None:
        """Returns why it failed, if it did."""
        log.info("planning again: %s", need.why)
        try:
            await self._changes.in_background(self._replan(need, seen))
        except LowgearError as error:
            return str(error)
        except Exception as error:  # rollouts, pauses and pushes must outlive a bug here
            log.exception("a bug in re-planning; please report it")
            return f"an internal error ({error!r}). See the controller's log."
        finally:
            if need.for_drift:  # from the end, or a slow planner would never rest
                rest = _WINDOWS_BETWEEN_DRIFT_PLANS * self._runner.settings.drift_window
                self._next_drift_plan = clock.now() + rest
        return None

    async def _replan(self, need: Need, seen: Observation | None) -> None:
        runner, store = self._runner, self._runner.store
        base = await asyncio.to_thread(store.operators_choice, runner.state.target)
        pushed = await asyncio.to_thread(store.proposal, base)
        if need.conditions == pushed.summary.conditions and not pushed.summary.is_stopgap:
            proposal, why = pushed, f"{need.why}; the policy of revision {base} fits again"
        else:
            proposal, why = await self._plan(pushed, need)
        if is_stale(need, self._need(seen), runner.target, stopgap=proposal.summary.is_stopgap):
            log.info("dropped the new plan (%s): that changed while it was being made", need.why)
            return
        proposal = replace(proposal, summary=replace(proposal.summary, base=base))
        change = await self._changes.submit(proposal, "controller", "replan", why)
        await runner.settled()
        if runner.state.failed == change.revision:
            raise LowgearError(runner.state.reason)

    async def _plan(self, pushed: Proposal, need: Need) -> tuple[Proposal, str]:
        previous, wanted = await self._changes.in_force(), need.conditions
        if previous.summary.is_stopgap or not previous.summary.conditions.without <= wanted.without:
            previous = pushed  # a stopgap, or a plan that lacks a server, is a poor start
        self.planning_for = need.why
        try:
            verdict = await self._planner(Replan(pushed, previous, wanted, need.dead), None)
        finally:
            self.planning_for = ""
        if not verdict.shortfall:
            return verdict.proposal, need.why
        log.error("no plan exists, so going to full speed: %s", verdict.shortfall)
        return (
            verdict.proposal,
            f"{need.why}; full speed, as no plan was found: {verdict.shortfall}",
        )
