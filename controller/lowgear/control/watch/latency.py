"""Watches the latency that users get, and asks for full speed where an objective is missed."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Collection

from lowgear.control import clock
from lowgear.control.agents.connections import Connections
from lowgear.control.agents.late_counts import Tally
from lowgear.control.revisions.objectives import Owner, WatchedObjective, WatchedObjectives
from lowgear.control.state import FleetState
from lowgear.control.watch.lateness import Lateness, Verdict
from lowgear.control.watch.timings import Gains, Source, timings_of
from lowgear.text import listed

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.5


class LatencyWatch:
    def __init__(self, state: FleetState) -> None:
        self._state = state
        self._objectives: WatchedObjectives = state.target.objectives
        self._choice = self._operators_choice()
        self.records = {
            owner: self._new_record(each, held=owner in state.rollout.hurried_for)
            for owner, each in self._objectives.by_owner.items()
        }
        self.acts = state.options.act_on_latency
        self.timed: Collection[Owner] = ()  # at the last look
        self.sources: dict[Owner, Source] = {}  # who last did
        self._untaken: dict[Owner, Tally] = {}

    async def run(self) -> None:
        while True:
            self._follow_the_policy()
            self._look()
            await asyncio.sleep(_TICK_SECONDS)

    def answering_for(self, owner: Owner) -> list[Lateness]:
        """An application with no objective of its own misses wherever one of its servers does."""
        record = self.records[owner]
        names = () if record.objective.is_stated else record.objective.servers
        servers = (self.records.get(Owner("server", name)) for name in names)
        return [record, *filter(None, servers)]

    def verdict(self, owner: Owner) -> Verdict:
        is_missed = any(record.verdict == "missed" for record in self.answering_for(owner))
        return "missed" if is_missed else self.records[owner].verdict

    def take_counts(self) -> dict[Owner, Tally]:
        """What was timed since the last call."""
        counts, self._untaken = self._untaken, {}
        return counts

    def _look(self) -> None:
        state, now = self._state, clock.now()
        balancers, services = _gains(state.balancers).values(), _gains(state.servers)
        timings = timings_of(self._objectives, balancers, services, state.to_hurry)
        self.timed = timings.keys()
        self.sources |= {owner: timing.source for owner, timing in timings.items()}
        for owner, (gain, _) in timings.items():
            self._untaken[owner] = self._untaken.get(owner, Tally()).plus(gain)
        missed_before = self._missed()
        for owner, record in self.records.items():
            if (timing := timings.get(owner)) or record.recent.requests or record.holds_full_speed:
                flat_out = self._run_at_full_speed(record.objective.servers)
                record.advance(timing.gain if timing else None, now, at_full_speed=flat_out)
        _log_changes(missed_before, self._missed())
        held = ((o, r.objective.servers) for o, r in self.records.items() if r.holds_full_speed)
        state.to_hurry = dict(held) if self.acts else {}

    def _follow_the_policy(self) -> None:
        if (objectives := self._state.target.objectives) is self._objectives:
            return
        self._objectives, earlier, self.records = objectives, self.records, {}
        for owner, objective in objectives.by_owner.items():
            record = earlier.get(owner)
            if record and _terms(record.objective) == _terms(objective):
                record.follow(objective)
                self.records[owner] = record
            else:
                self.records[owner] = self._new_record(objective)
        self.sources = {o: source for o, source in self.sources.items() if o in self.records}
        if (choice := self._operators_choice()) != self._choice:
            self._choice = choice
            for record in self.records.values():
                record.start_over()

    def _new_record(self, objective: WatchedObjective, *, held: bool = False) -> Lateness:
        return Lateness(objective, self._state.options.drift_window, clock.now(), held=held)

    def _operators_choice(self) -> int:
        summary = self._state.target.summary
        return (summary.base if summary else 0) or self._state.revision

    def _run_at_full_speed(self, servers: Collection[str]) -> bool:
        agents = map(self._state.servers.get, servers)
        return all(a and a.applied and a.desired and a.desired.speed.paused for a in agents)

    def _missed(self) -> set[Owner]:
        return {owner for owner, record in self.records.items() if record.verdict == "missed"}


def titles(owners: Collection[Owner]) -> str:
    return listed([f"{owner.kind} {owner.name}" for owner in owners])


def _gains(connections: Connections) -> dict[str, Gains]:
    return {name: agent.late_counts.take() for name, agent in connections.items() if agent.stream}


def _terms(objective: WatchedObjective) -> tuple[float, float, bool]:
    return objective.threshold, objective.violation, objective.is_stated


def _log_changes(before: set[Owner], after: set[Owner]) -> None:
    if missed := after - before:
        log.warning("more requests are late than the objective allows: %s", titles(missed))
    if ended := before - after:
        log.info("no longer missing the objective: %s", titles(ended))
