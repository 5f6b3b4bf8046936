"""Makes and rolls out the plans that replan_rules.py finds to be due."""

from __future__ import annotations

import asyncio
import logging
import math
from dataclasses import replace

from lowgear.control import clock
from lowgear.control.changes import Changes
from lowgear.control.conductor import Conductor
from lowgear.control.history import Proposal
from lowgear.control.jobs import Planner, Replan
from lowgear.control.monitor import Monitor
from lowgear.control.replan_rules import Backoff, Need, find_need
from lowgear.errors import LowgearError

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.25
_WINDOWS_BETWEEN_DRIFT_PLANS = 5


class Replanner:
    def __init__(
        self, conductor: Conductor, changes: Changes, monitor: Monitor, planner: Planner
    ) -> None:
        self._conductor, self._changes, self._monitor = conductor, changes, monitor
        self._planner = planner
        self._next_drift_plan = -math.inf
        self._backoff = Backoff()
        self._drift_failed_from: int | None = None  # the revision that could not be replaced
        self.problem = ""  # why the plan that is due is not in force

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_TICK_SECONDS)
            if self._changes.idle and not self._conductor.state.paused:
                await self._cycle()

    async def _cycle(self) -> None:
        conductor, monitor, now = self._conductor, self._monitor, clock.now()
        may_follow_drift = conductor.settings.replan_on_drift and now >= self._next_drift_plan
        seen = monitor.observe(whole_window=True) if may_follow_drift and monitor.drift else None
        need = find_need(conductor.target, monitor.losses, conductor.health, seen)
        if need is None:
            # Drift is looked at again only after a rest. Until then, its failure stands.
            if may_follow_drift or self._drift_failed_from != conductor.state.target:
                self.problem = ""
            return
        attempt = conductor.state.target, need.conditions.without, need.conditions.down
        if self._backoff.allows(attempt, now) and (failure := await self._try(need)):
            self._backoff = self._backoff.after_failure(attempt, clock.now())
            self._drift_failed_from = conductor.state.target if need.for_drift else None
            self.problem = f"A new plan is due ({need.why}), but failed: {failure}"
            log.error("re-plan failed, and will be tried again: %s", failure)

    async def _try(self, need: Need) -> str | None:
        """Returns why it failed, if it did."""
        log.info("planning again: %s", need.why)
        if need.for_drift:
            rest = _WINDOWS_BETWEEN_DRIFT_PLANS * self._conductor.settings.drift_window
            self._next_drift_plan = clock.now() + rest
        try:
            await self._changes.in_background(self._replan(need))
        except LowgearError as error:
            return str(error)
        except Exception as error:  # rollouts, pauses and pushes must outlive a bug here
            log.exception("a bug in re-planning; please report it")
            return f"an internal error ({error!r}). See the controller's log."
        return None

    async def _replan(self, need: Need) -> None:
        conductor, store = self._conductor, self._conductor.store
        base = await asyncio.to_thread(store.operators_choice, conductor.state.target)
        pushed = await asyncio.to_thread(store.proposal, base)
        if need.conditions == pushed.summary.conditions and not pushed.summary.is_stopgap:
            proposal, why = pushed, f"{need.why}; the policy of revision {base} fits again"
        else:
            proposal, why = await self._plan(pushed, need)
        proposal = replace(proposal, summary=replace(proposal.summary, base=base))
        change = await self._changes.submit(proposal, "controller", "replan", why)
        await conductor.settled()
        if conductor.state.failed == change.revision:
            raise LowgearError(conductor.state.reason)

    async def _plan(self, pushed: Proposal, need: Need) -> tuple[Proposal, str]:
        previous, wanted = await self._changes.in_force(), need.conditions
        if previous.summary.is_stopgap or not previous.summary.conditions.without <= wanted.without:
            previous = pushed  # a stopgap, or a plan that lacks a server, is a poor start
        verdict = await self._planner(Replan(pushed, previous, wanted, need.dead), None)
        if not verdict.shortfall:
            return verdict.proposal, need.why
        log.error("no plan exists, so going to full speed: %s", verdict.shortfall)
        return (
            verdict.proposal,
            f"{need.why}; full speed, as no plan was found: {verdict.shortfall}",
        )
