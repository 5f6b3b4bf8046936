"""Which hosts serve, stand by, sleep and wake, for one decision of the rule. No I/O.

Like hosts take turns: the one that has been awake longest sleeps first, and the one that has slept
longest wakes first.
"""

from __future__ import annotations

from collections.abc import Container, Mapping
from typing import NamedTuple

from lowgear.control.sleep.record import Phase
from lowgear.gears.policies import Position
from lowgear.gears.shifting.rule import Decision
from lowgear.gears.table import GearTable


class Host(NamedTuple):
    phase: Phase = Phase.AWAKE
    since: float = 0.0
    may_sleep: bool = False
    is_drained: bool = False
    is_missing: bool = False  # drained, lost, about to be drained, or failing to wake
    is_dead: bool = False  # balancers reach none of its services
    is_doubtful: bool = False  # it may be about to count as lost
    is_overspent: bool = False  # it needs timely requests, to keep an objective of its own

    @property
    def is_ready(self) -> bool:
        return self.phase is Phase.AWAKE and not self.is_missing


class Choice(NamedTuple):
    position: Position
    parked: frozenset[str]
    to_wake: tuple[str, ...]  # the most urgent first
    is_short: bool  # the gear lacks hosts, so those that are there run flat out


def choose(
    table: GearTable,
    decision: Decision,
    hosts: Mapping[str, Host],
    serving_now: Container[str],
    parked_now: Container[str],
    *,
    everything: bool = False,
) -> Choice:
    """With `everything`, all hosts are woken and run flat out, whatever was decided."""

    def rank(name: str) -> tuple[bool | float, ...]:
        host, serves = hosts[name], name in serving_now
        is_risky = host.is_doubtful and not serves
        return (
            is_risky,
            host.may_sleep,
            not host.is_overspent,
            not serves,
            name in parked_now,
            -host.since,
        )

    needed = table.set.gears[decision.gear].serving
    wanted = table.count(hosts) if everything else tuple(map(max, needed, decision.awake))
    ready = [sorted((n for n in names if hosts[n].is_ready), key=rank) for names in table.set.kinds]
    # One that fails in part, or is about to leave, still helps until others have taken its place.
    helping = {name for name in table.names if _can_help(hosts[name])}
    # A gear takes the kinds in their order, so it may leave some idle while others wake.
    has_idle = any(
        few < min(len(r), many) for r, few, many in zip(ready, needed, wanted, strict=True)
    )
    enough = wanted if helping or has_idle else needed
    is_short = any(len(names) < count for names, count in zip(ready, enough, strict=True))
    is_flat_out = everything or is_short

    serving, parked, to_wake = set(helping if is_flat_out else ()), set[str](), list[str]()
    for names, ranked, few, many in zip(table.set.kinds, ready, needed, wanted, strict=True):
        serving.update(ranked[: many if is_flat_out else few])
        parked.update(n for n in ranked[many:] if hosts[n].may_sleep and not hosts[n].is_doubtful)
        away = [n for n in names if hosts[n].phase is not Phase.AWAKE and not hosts[n].is_drained]
        parked.update(away)
        asleep = [name for name in away if hosts[name].phase is Phase.ASLEEP]
        coming = sum(hosts[n].phase is Phase.WAKING and not hosts[n].is_missing for n in away)
        queue = sorted((n for n in asleep if not hosts[n].is_missing), key=lambda n: hosts[n].since)
        to_wake += queue[: max(many - len(ranked) - coming, 0)]
    serving |= _last_resorts(table, hosts, serving)
    position = Position(None if is_flat_out else decision.gear, frozenset(serving))
    return Choice(position, frozenset(parked - serving), tuple(to_wake), is_short)


def _can_help(host: Host) -> bool:
    is_there = host.phase is Phase.AWAKE and not (host.is_drained or host.is_dead)
    return host.is_missing and is_there


def _last_resorts(table: GearTable, hosts: Mapping[str, Host], serving: set[str]) -> set[str]:
    """An application's traffic has to go somewhere, even if all of its hosts seem dead."""
    found = set[str]()
    for application in table.set.applications:
        own = {
            n for n, kind in table.names.items() if application in table.kinds[kind].applications
        }
        if own.isdisjoint(serving):
            usable = {name for name in own if not hosts[name].is_drained}
            found |= {name for name in usable if hosts[name].phase is Phase.AWAKE} or usable
    return found
