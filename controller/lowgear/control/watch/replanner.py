"""Makes and rolls out new plans. replan_rules.py decides which, and when; this does the I/O."""

from __future__ import annotations

import asyncio
import logging
from dataclasses import replace

from lowgear.control import clock
from lowgear.control.changes.jobs import Planner, job_for
from lowgear.control.changes.queue import ChangeQueue
from lowgear.control.state import FleetState
from lowgear.control.watch.drift import Observation
from lowgear.control.watch.monitor import Monitor
from lowgear.control.watch.replan_rules import Attempts, Need, find_need, is_stale
from lowgear.errors import LowgearError

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.25


class Replanner:
    def __init__(
        self, state: FleetState, queue: ChangeQueue, monitor: Monitor, planner: Planner
    ) -> None:
        self._state, self._queue, self._monitor, self._planner = state, queue, monitor, planner
        self._attempts = Attempts(state.options)
        self.planning_for = ""  # why a plan is being made, while one is

    @property
    def problem(self) -> str:
        """Why the plan that is due is not in force."""
        return self._attempts.problem_with(self._state.rollout.target)

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_TICK_SECONDS)
            # Gears do without what is lost, and follow the load, by themselves.
            is_static = self._state.target.shift is None
            if is_static and self._queue.idle and not self._state.rollout.paused:
                await self._cycle()

    async def _cycle(self) -> None:
        attempts, revision, now = self._attempts, self._state.rollout.target, clock.now()
        follow_drift = self._monitor.drift and attempts.may_follow_drift(now)
        traffic = self._monitor.observe(whole_window=True) if follow_drift else None
        if (need := self._need(traffic)) is None:
            self._attempts = attempts.with_nothing_due(now)
        elif attempts.allow(revision, need, now):
            log.info("planning again: %s", need.why)
            if failure := await self._attempt(need, traffic):
                log.error("re-plan failed, and will be tried again: %s", failure)
            self._attempts = attempts.after(self._state.rollout.target, need, failure, clock.now())

    def _need(self, traffic: Observation | None) -> Need | None:
        state, monitor = self._state, self._monitor
        drifted = traffic if monitor.drift else None
        return find_need(state.target, monitor.losses, state.health, drifted)

    async def _attempt(self, need: Need, traffic: Observation | None) -> str | None:
        """Returns why it failed, if it did."""
        try:
            await self._queue.in_background(self._replan(need, traffic))
        except LowgearError as error:
            return str(error)
        except Exception as error:  # rollouts, pauses and pushes must outlive a bug here
            log.exception("a bug in re-planning; please report it")
            return f"an internal error ({error!r}). See the controller's log."
        return None

    async def _replan(self, need: Need, traffic: Observation | None) -> None:
        base, pushed = await self._queue.operators_choice()
        proposal, why = pushed, f"{need.why}; the policy of revision {base} fits again"
        if job := job_for(need.conditions, need.dead, pushed, await self._queue.in_force()):
            self.planning_for = why = need.why
            try:
                proposal, shortfall = await self._planner(job, None)
            finally:
                self.planning_for = ""
            if shortfall:
                log.error("no plan exists, so going to full speed: %s", shortfall)
                why += f"; full speed, as no plan was found: {shortfall}"
        if is_stale(need, self._need(traffic), self._state.target, proposal.summary):
            log.info("dropped the new plan (%s): that changed while it was being made", need.why)
        else:
            summary = replace(proposal.summary, base=base)
            await self._queue.roll_out_replan(replace(proposal, summary=summary), why)
