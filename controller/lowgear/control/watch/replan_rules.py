"""Whether a new plan is due, for what, and when a failed one is tried again. No I/O or clock."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from lowgear.control.health import BackEnd, Health, named
from lowgear.control.revisions.records import Conditions
from lowgear.control.revisions.revision import Revision
from lowgear.control.watch.drift import Observation, observed_conditions
from lowgear.control.watch.losses import Subject, dispensable
from lowgear.text import listed

_FIRST_RETRY, _LONGEST_RETRY = 15.0, 900.0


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
    old, hosts = summary.conditions, in_force.forecast.hosts
    was_left_out, left_out = old.left_out(hosts), dispensable(lost, hosts)
    only_standbys = not any(in_force.config.shares.get(b) for b in left_out - was_left_out)
    new = old if left_out >= was_left_out and only_standbys else old.leaving_out(left_out, hosts)
    if drifted:
        new = observed_conditions(drifted, in_force.forecast, new)
    dead = new.left_out(hosts) & (health.dead | (summary.dead - health.checked))
    if new != old:
        for_drift = (new.rates, new.work) != (old.rates, old.work)
        return Need(new, dead, _describe(old, new, hosts), for_drift)
    if summary.is_stopgap and dead != summary.dead:
        return Need(new, dead, f"health changed for {listed(named(dead ^ summary.dead))}", False)
    return None


def is_stale(planned: Need, now: Need | None, in_force: Revision, *, stopgap: bool) -> bool:
    """Whether a plan that has just been made would change something that is no longer due.

    A further loss does not make it stale, or a run of failures could keep every plan out.
    """
    if now is None or in_force.summary is None:
        return True
    was, will_be, should_be = (
        conditions.left_out(in_force.forecast.hosts)
        for conditions in (in_force.summary.conditions, planned.conditions, now.conditions)
    )
    return bool(
        (was ^ will_be) & (will_be ^ should_be)
        or (planned.for_drift and not now.for_drift)
        or (stopgap and planned.dead - now.dead)
    )


@dataclass(frozen=True)
class Backoff:
    """The wait after a failure. It doubles while the same attempt keeps failing."""

    attempt: object = None
    delay: float = 0.0
    until: float = -math.inf

    def allows(self, attempt: object, now: float) -> bool:
        return attempt != self.attempt or now >= self.until

    def after_failure(self, attempt: object, now: float) -> Backoff:
        delay = min(2 * self.delay, _LONGEST_RETRY) if attempt == self.attempt else _FIRST_RETRY
        return Backoff(attempt, delay, now + delay)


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
