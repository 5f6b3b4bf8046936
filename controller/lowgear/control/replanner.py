"""Plans again when servers are lost or come back and, if asked to, when the traffic drifts."""

from __future__ import annotations

import asyncio
import logging
import math
import time
from dataclasses import replace

from lowgear.control.changes import Changes
from lowgear.control.conductor import Conductor
from lowgear.control.drift import observed_conditions
from lowgear.control.history import Conditions, Proposal
from lowgear.control.jobs import Replan, run_job
from lowgear.control.losses import dispensable
from lowgear.control.monitor import Monitor
from lowgear.control.wording import listed
from lowgear.errors import LowgearError

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.25
_FIRST_RETRY, _LONGEST_RETRY = 15.0, 900.0
_WINDOWS_BETWEEN_DRIFT_PLANS = 5


class Replanner:
    def __init__(self, conductor: Conductor, changes: Changes, monitor: Monitor) -> None:
        self._conductor, self._changes, self._monitor = conductor, changes, monitor
        self._last_drift_plan = -math.inf
        self._failed: tuple[int, frozenset[str]] | None = None  # from which revision, without whom
        self._retry_at, self._retry_delay = 0.0, _FIRST_RETRY
        self.problem = ""  # why the plan that is due is not in force

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_TICK_SECONDS)
            summary = self._conductor.target.summary
            if summary is None or self._conductor.state.paused or not self._changes.idle:
                continue
            old = summary.conditions
            new = self._with_drift(replace(old, without=self._servers_to_leave_out(old)))
            attempt = self._conductor.state.target, new.without
            if new == old:
                self.problem = ""
            elif attempt != self._failed or time.monotonic() >= self._retry_at:
                await self._attempt(attempt, old, new)

    def _servers_to_leave_out(self, old: Conditions) -> frozenset[str]:
        forecast = self._conductor.target.forecast
        lost = dispensable(self._monitor.lost.keys() & forecast.servers.keys(), forecast.hosts)
        only_standbys = all(not forecast.servers[name].work.mean for name in lost - old.without)
        return old.without if lost >= old.without and only_standbys else lost

    def _with_drift(self, conditions: Conditions) -> Conditions:
        settings = self._conductor.settings
        rest = _WINDOWS_BETWEEN_DRIFT_PLANS * settings.drift_window
        rested = time.monotonic() - self._last_drift_plan >= rest
        if not (settings.replan_on_drift and self._monitor.drift and rested):
            return conditions
        seen = self._monitor.observe(whole_window=True)
        return observed_conditions(seen, self._conductor.target.forecast, conditions)

    async def _attempt(
        self, attempt: tuple[int, frozenset[str]], old: Conditions, new: Conditions
    ) -> None:
        why = _describe(old, new)
        log.info("planning again: %s", why)
        if replace(new, without=old.without) != old:
            self._last_drift_plan = time.monotonic()
        try:
            await self._changes.in_background(self._replan(new, why))
        except LowgearError as error:
            doubled = min(2 * self._retry_delay, _LONGEST_RETRY)
            self._retry_delay = doubled if attempt == self._failed else _FIRST_RETRY
            self._failed, self._retry_at = attempt, time.monotonic() + self._retry_delay
            self.problem = f"A new plan is due ({why}), but failed: {error}"
            log.error("re-plan failed, next try in %g s: %s", self._retry_delay, error)

    async def _replan(self, conditions: Conditions, why: str) -> None:
        chosen = (await self._changes.chosen_by_operators())[0]
        pushed = await asyncio.to_thread(self._conductor.store.proposal, chosen.revision)
        if conditions == pushed.summary.conditions:
            proposal, why = pushed, f"{why}; the policy of revision {chosen.revision} fits again"
        else:
            proposal, why = await self._plan(pushed, conditions, why)
        change = await self._changes.submit(proposal, "controller", "replan", why)
        await self._conductor.settled()
        if self._conductor.state.failed == change.revision:
            raise LowgearError(self._conductor.state.reason)

    async def _plan(
        self, pushed: Proposal, conditions: Conditions, why: str
    ) -> tuple[Proposal, str]:
        previous = await self._changes.in_force()
        was = previous.summary
        if was.is_stopgap or not was.conditions.without <= conditions.without:
            previous = pushed  # a stopgap, or a plan that lacks a server, is a poor start
        dead = conditions.without & self._conductor.dead
        verdict = await run_job(Replan(pushed, previous, conditions, dead))
        if verdict.shortfall:
            log.error("no plan exists, so going to full speed: %s", verdict.shortfall)
            why = f"{why}; full speed, as no plan was found: {verdict.shortfall}"
        return verdict.proposal, why


def _describe(old: Conditions, new: Conditions) -> str:
    reasons = []
    if lost := new.without - old.without:
        reasons.append(f"lost {listed(lost)}")
    if back := old.without - new.without:
        reasons.append(f"regained {listed(back)}")
    drifted = {
        f"{name} at {factor:.0%}"
        for name, factor in new.rates.items()
        if factor != old.rates.get(name)
    }
    if drifted:
        reasons.append(f"rates drifted from the fleet file ({listed(drifted)})")
    if new.work != old.work:
        reasons.append(f"requests are {new.work:.0%} of their size in the fleet file")
    return "; ".join(reasons)
