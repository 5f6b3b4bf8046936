"""Moves each host's record on, as sleep/record.py says, and asks hosts to sleep."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Collection, Iterable
from dataclasses import replace

from lowgear.control import clock
from lowgear.control.agents.connections import AgentConnection
from lowgear.control.changes.draining import count_open
from lowgear.control.errors import StoreError
from lowgear.control.power.interface import PowerSettings
from lowgear.control.shifting.waking import Waking, call
from lowgear.control.sleep.obstacles import Means, obstacle
from lowgear.control.sleep.record import (
    NOT_BACK,
    HostRecord,
    HostSigns,
    Phase,
    following,
    going_to_sleep,
    has_rested,
)
from lowgear.control.state import FleetState
from lowgear.control.store.sqlite import Store
from lowgear.gears.shifting.demand import DAY
from lowgear.text import listed, time_span
from lowgear_proto.features import DRAIN, FALLBACK

log = logging.getLogger(__name__)

_NEVER_SLEPT = HostRecord()
_PROBES_AT_ONCE = 4  # a balancer's agent takes eight
_ANSWER_SECONDS = 10.0


class Sleeper:
    """Only the shifter's loop calls `advance` and `send_to_sleep`, so those never overlap."""

    def __init__(self, store: Store, state: FleetState, power: PowerSettings) -> None:
        self._store, self._state, self._power = store, state, power
        self.trials: set[str] = set()  # that an operator has asked for, and that have yet to begin
        self.wakes = 0
        self._unsaved: set[str] = set()
        self._wakings: dict[str, tuple[Waking, asyncio.Task[None]]] = {}
        self._probing = asyncio.Semaphore(_PROBES_AT_ONCE)
        self._parked_since: dict[str, float] = {}

    @property
    def day(self) -> float:
        return DAY / self._state.pace

    @property
    def is_at_rest(self) -> bool:
        state, has_work = self._state, self.trials or self._unsaved or self._wakings
        return not (has_work or state.not_awake or state.may_be_asleep)

    def record(self, name: str) -> HostRecord:
        return self._state.hosts.get(name, _NEVER_SLEPT)

    def means(self, name: str) -> Means:
        agent, waker = self._state.servers.get(name), self._power.wakers.get(name)
        is_balancer = name in self._state.target.config.balancers
        return Means(
            agent.sleep_method if agent else "", waker.fingerprint if waker else None, is_balancer
        )

    def is_proven(self, name: str) -> bool:
        """The agent of a host that slept through a restart has yet to say how it sleeps."""
        proof, means = self.record(name).proof, self.means(name)
        matches = proof == means.settings if means.method else proof.endswith(means.settings)
        return matches or self._state.addresses.is_emulated

    def obstacle(self, name: str) -> str:
        cycles, proven = self._power.cycles_a_day, self.is_proven(name)
        record, means = self.record(name), self.means(name)
        return obstacle(record, means, clock.wall(), self.day, cycles, is_proven=proven)

    def common_obstacle(self) -> str:
        """What keeps every host awake."""
        state = self._state
        streams = {n: a.stream for n, a in state.balancers.items() if a.desired and a.stream}
        if old := [name for name in streams if not streams[name].features >= {DRAIN, FALLBACK}]:
            return f"the agent of balancer {listed(old)} is of an older release"
        return ""

    def wake_time(self, name: str) -> float:
        """By the fleet file, in real seconds."""
        sleep = self._state.target.sleeps.get(name)
        return sleep.wake_time / self._state.pace if sleep else 0.0

    async def try_call(self, name: str) -> str:
        """Why the call to wake a host fails, if it does."""
        return await call(self._power.wakers.get(name))

    def keep_awake(self, names: Iterable[str], until: float) -> None:
        for name in names:
            self._note(name, replace(self.record(name), awake_until=until))

    def presume_asleep(self, names: Iterable[str]) -> None:
        """For a store that has lost track of them. Only if they show no sign of life."""
        state = self._state
        alive = {server for _, server in state.health.checked - state.health.dead}
        for name in names:
            record, agent = self.record(name), state.servers.get(name)
            is_silent = name not in alive and not (agent and agent.stream)
            if record.phase is Phase.AWAKE and is_silent and name in self._power.wakers:
                self._note(name, replace(record, phase=Phase.ASLEEP, since=clock.wall()))

    async def advance(self, to_wake: Iterable[str], pause: float) -> None:
        """Wake those, as far as the limit on hosts that start at once allows."""
        state = self._state
        self._look_for_forgotten_hosts()
        known = state.target.promises.servers or state.hosts  # with no fleet, none has left it
        joining = frozenset[str]().union(*(hold.joining for hold in state.holds))
        left_alone = {
            name
            for name in state.not_awake
            if (name in state.target.drained or name not in known)
            and not (name in joining or self.record(name).on_trial)
        }
        called = self._next_to_wake([*to_wake, *sorted(joining)], left_alone)
        for name in sorted(state.not_awake):
            signs = self._signs(
                name, is_called_for=name in called, is_left_alone=name in left_alone
            )
            self._note(name, following(self.record(name), signs))
        await self.save()
        self._tend_wakings(left_alone, pause)

    async def send_to_sleep(self, parked: Collection[str]) -> None:
        """Those of the parked hosts, and of those on trial, that are known to be empty."""
        state, now = self._state, clock.now()
        candidates = {n for n in {*parked, *self.trials} if self.record(n).phase is Phase.AWAKE}
        self._parked_since = {name: self._parked_since.get(name, now) for name in candidates}
        waits = {name: self._why_not_yet(name) for name in sorted(candidates)}
        for name, why in waits.items():
            if why and now - self._parked_since[name] > 2 * state.options.step_timeout:
                self._give_up(name, why)
        going = {
            name: going_to_sleep(
                self.record(name), clock.wall(), self.day, on_trial=name in self.trials
            )
            for name, why in waits.items()
            if not why
        }
        if not going:
            return
        await asyncio.to_thread(self._store.set_hosts, going)
        for name, record in going.items():
            if self._why_not_yet(name):  # it was never asked, so only the store has it asleep
                self._unsaved.add(name)
                continue
            state.servers[name].ask_to_sleep(record.request)
            log.info("%s: asked to sleep%s", name, ", as a test" * record.on_trial)
            state.hosts[name] = replace(record, awake_until=self.record(name).awake_until)
            self.trials.discard(name)

    async def save(self) -> None:
        """What cannot be stored is acted on all the same, since it can only wake a host."""
        if names := self._unsaved:
            self._unsaved = set()
            try:
                await asyncio.to_thread(self._store.set_hosts, {n: self.record(n) for n in names})
            except StoreError as error:
                self._unsaved |= names
                self._state.unsaved = error

    def close(self) -> None:
        for _, task in self._wakings.values():
            task.cancel()

    def _why_not_yet(self, name: str) -> str:
        """It is asked again after the write, with no await before the request is sent."""
        state, agent = self._state, self._state.servers.get(name)
        if name in self.trials:
            is_due = name in state.target.drained and not any(
                name in h.joining for h in state.holds
            )
        else:
            is_wanted = state.holds or state.rollout.paused or state.falling_back
            is_due = name in state.target.config.parked and not (is_wanted or self.obstacle(name))
        if not is_due:
            return "it is needed again"
        if any(name in state.configs[number].servers for number in state.rollout.revisions):
            return "an earlier gear may still use it, or be gone back to"
        if not (agent and agent.is_up and agent.sleep_method and _reports(agent)):
            return "its agent is not reporting"
        left, why = count_open(state, name)
        return why or ("requests or connections are still open on it" if left else "")

    def _give_up(self, name: str, why: str) -> None:
        failure = f"it did not sleep, because {why}" if name in self.trials else ""
        self.trials.discard(name)
        self._note(
            name, replace(self.record(name), refusal=why, failure=failure, since=clock.wall())
        )

    def _next_to_wake(self, wanted: Iterable[str], left_alone: set[str]) -> list[str]:
        now, away = (
            clock.wall(),
            {name: self.record(name) for name in sorted(self._state.not_awake)},
        )
        due = [
            name
            for name, record in away.items()
            if (
                has_rested(record, now, self.wake_time(name))
                if record.on_trial
                else now < record.awake_until
            )
        ]
        asleep = [
            name
            for name in dict.fromkeys([*wanted, *due])
            if self.record(name).phase is Phase.ASLEEP and name not in left_alone
        ]
        starting = sum(
            record.phase is Phase.WAKING and not record.failure and not self._is_up(name)
            for name, record in away.items()
        )
        return asleep[: max(self._power.at_once - starting, 0)]

    def _signs(self, name: str, *, is_called_for: bool, is_left_alone: bool) -> HostSigns:
        record, agent = self.record(name), self._state.servers.get(name)
        if (
            agent
            and agent.stream
            and not agent.is_up
            and agent.stream.asked_long_ago(_ANSWER_SECONDS)
        ):
            agent.stream.close()  # only a new stream can show that it is not about to sleep
        return HostSigns(
            clock.wall(),
            self.wake_time(name),
            self.means(name).settings,
            is_up=self._is_up(name),
            has_slept=bool(agent and agent.slept == record.request),
            refusal=agent.sleep_refusal if agent else "",
            is_called_for=is_called_for,
            is_left_alone=is_left_alone,
            readiness=self._wakings[name][0].readiness if name in self._wakings else NOT_BACK,
        )

    def _is_up(self, name: str) -> bool:
        return name in self._state.servers and self._state.servers[name].is_up

    def _tend_wakings(self, left_alone: set[str], pause: float) -> None:
        waking = {name for name in self._state.not_awake if self.record(name).phase is Phase.WAKING}
        for name in self._wakings.keys() - waking:
            self._wakings.pop(name)[1].cancel()
        for name in sorted(waking):
            if name not in self._wakings:
                job = Waking(name, self._state, self._power.wakers.get(name), self._probing)
                self._wakings[name] = job, asyncio.create_task(job.run(pause))
            job, task = self._wakings[name]
            job.may_call = name not in left_alone
            if task.done():
                task.result()

    def _look_for_forgotten_hosts(self) -> None:
        """An older backup does not know who went to sleep after it was taken."""
        state = self._state
        if state.may_be_asleep and not state.servers.states().returning:
            self.presume_asleep(state.may_be_asleep - state.target.drained)
            state.may_be_asleep = frozenset()

    def _note(self, name: str, new: HostRecord) -> None:
        if (old := self.record(name)) != new:
            self._state.hosts[name] = new
            self._unsaved.add(name)
            self.wakes += old.phase is Phase.ASLEEP and new.phase is Phase.WAKING and new.was_called
            _log_change(name, old, new)


def _reports(agent: AgentConnection) -> bool:
    return bool(agent.stream and agent.stream.has_reported and not agent.stream.missed_reports)


def _log_change(name: str, old: HostRecord, new: HostRecord) -> None:
    if new.failure and new.failure != old.failure:
        what = "fails to wake" if new.fails_to_wake else "failed its test of sleep"
        log.error("%s %s: %s", name, what, new.failure)
    elif new.refusal and new.since != old.since and new.phase is Phase.AWAKE:
        log.info("%s does not sleep, because %s", name, new.refusal)
    elif old.phase is Phase.ASLEEP and new.phase is Phase.WAKING and new.was_called:
        log.info("%s: waking it", name)
    elif old.phase is Phase.WAKING and new.phase is Phase.AWAKE:
        how = (
            f"{time_span(new.since - old.since)} after the call" if new.was_called else "by itself"
        )
        log.info("%s is awake and ready, %s", name, how)
    if new.proof and not old.proof:
        log.info("%s passed its test, and may sleep from now on", name)
    elif old.proof and not new.proof:
        log.warning("%s will not sleep again until it passes `lowgear test-sleep`", name)
