"""Whether a new plan is due, for what, and when a failed one is tried again. No I/O or clock."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from lowgear.control.health import BackEnd, Health, named
from lowgear.control.options import ControllerOptions
from lowgear.control.revisions.records import Conditions, Summary
from lowgear.control.revisions.revision import Revision
from lowgear.control.watch.drift import Observation, observed_conditions
from lowgear.control.watch.losses import Subject, dispensable
from lowgear.text import listed

_FIRST_RETRY, _LONGEST_RETRY = 15.0, 900.0
_WINDOWS_BETWEEN_DRIFT_PLANS = 5


@dataclass(frozen=True)
class Need:
    """What a new plan must suit."""

    conditions: Conditions
    dead: frozenset[BackEnd]  # those of the lost that even a stopgap cannot use
    why: str
    for_drift: bool


def find_need(
    in_force: Revision, lost: Iterable[Subject], health: Health, drifted: Observation | None
) -> Need | None:
    """`drifted` is the traffic to plan for, if it has strayed and we may follow it now."""
    if (summary := in_force.summary) is None:
        return None
    old, hosts = summary.conditions, in_force.expected.hosts
    was_left_out, left_out = old.left_out(hosts), dispensable(lost, hosts)
    only_standbys = not any(in_force.config.shares.get(b) for b in left_out - was_left_out)
    new = old if left_out >= was_left_out and only_standbys else old.leaving_out(left_out, hosts)
    if drifted:
        new = observed_conditions(drifted, in_force.expected, new)
    dead = new.left_out(hosts) & (health.dead | (summary.dead - health.checked))
    if new != old:
        for_drift = (new.rates, new.work) != (old.rates, old.work)
        return Need(new, dead, _describe(old, new, hosts), for_drift)
    if summary.is_stopgap and dead != summary.dead:
        return Need(new, dead, f"health changed for {listed(named(dead ^ summary.dead))}", False)
    return None


def is_stale(planned: Need, now: Need | None, in_force: Revision, made: Summary) -> bool:
    """Whether a plan that has just been made would change something that is no longer due.

    A further loss does not make it stale, or a run of failures could keep every plan out.
    """
    if now is None or in_force.summary is None:
        return True
    was, will_be, should_be = (
        conditions.left_out(in_force.expected.hosts)
        for conditions in (in_force.summary.conditions, planned.conditions, now.conditions)
    )
    return bool(
        (was ^ will_be) & (will_be ^ should_be)
        or (planned.for_drift and not now.for_drift)
        or (made.is_stopgap and planned.dead - now.dead)
    )


@dataclass(frozen=True)
class Attempts:
    """What the earlier attempts at a new plan mean for the next one."""

    options: ControllerOptions
    drift_rest_ends: float = -math.inf
    failed: tuple[int, frozenset[str], frozenset[BackEnd]] | None = None  # see `_key`
    retry_delay: float = 0.0  # it doubles while the same attempt keeps failing
    retry_at: float = -math.inf
    problem: str = ""  # the last failure, for `status`, until it no longer matters
    problem_is_of_drift: bool = False

    def may_follow_drift(self, now: float) -> bool:
        return self.options.replan_on_drift and now >= self.drift_rest_ends

    def allow(self, revision: int, need: Need, now: float) -> bool:
        return _key(revision, need) != self.failed or now >= self.retry_at

    def problem_with(self, revision: int) -> str:
        return self.problem if self.failed and self.failed[0] == revision else ""

    def with_nothing_due(self, now: float) -> Attempts:
        """Drift is looked at again only after a rest. Until then, its failure stands."""
        stands = self.problem_is_of_drift and not self.may_follow_drift(now)
        return self if stands or not self.problem else replace(self, problem="")

    def after(self, revision: int, need: Need, failure: str | None, now: float) -> Attempts:
        """The rest counts from the end of an attempt, or a slow planner would never get one."""
        rest = _WINDOWS_BETWEEN_DRIFT_PLANS * self.options.drift_window
        rested = replace(self, drift_rest_ends=now + rest) if need.for_drift else self
        if failure is None:
            return rested
        key = _key(revision, need)
        delay = min(2 * self.retry_delay, _LONGEST_RETRY) if key == self.failed else _FIRST_RETRY
        problem = f"A new plan is due ({need.why}), but failed: {failure}"
        waiting = replace(rested, failed=key, retry_delay=delay, retry_at=now + delay)
        return replace(waiting, problem=problem, problem_is_of_drift=need.for_drift)


def _key(revision: int, need: Need) -> tuple[int, frozenset[str], frozenset[BackEnd]]:
    """Attempts are the same if they replace one revision, and leave out the same back ends."""
    return revision, need.conditions.without, need.conditions.down


def _describe(old: Conditions, new: Conditions, hosts: Mapping[str, frozenset[str]]) -> str:
    reasons = []
    for verb, fewer, more in (("lost", old, new), ("regained", new, old)):
        change = Conditions().leaving_out(more.left_out(hosts) - fewer.left_out(hosts), hosts)
        if subjects := [*change.without, *named(change.down)]:
            reasons.append(f"{verb} {listed(subjects)}")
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
