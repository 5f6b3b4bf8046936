"""The emulated world around Lowgear: every service and the load generator, on one clock."""

from __future__ import annotations

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Collection, Coroutine, Iterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, closing
from dataclasses import dataclass, replace
from typing import Never, TypeVar

from lowgear.emulation.clock import COUNTED_SLACK, SLACK, Clock
from lowgear.emulation.host.cpu import CpuUsage, PowerState
from lowgear.emulation.host.service import EmulatedService, serving
from lowgear.emulation.host.sleep import follow_switch
from lowgear.emulation.host.switch import Switch, open_switch
from lowgear.emulation.late_counts import Count, LateCounts
from lowgear.emulation.load import LoadGenerator, Request
from lowgear.emulation.result import Observations
from lowgear.emulation.sandbox import Child
from lowgear.emulation.sizing import longest_threshold, shortest_threshold
from lowgear.emulation.topology import Topology
from lowgear.fleet.model import Fleet

T = TypeVar("T")

# Real seconds.
TICK = 0.001
LOOK_EVERY = 0.25
SHORTEST_TIMEOUT = 30
DAY_SLACK = 0.1  # of the shortest threshold: the longest stall that counts in full, under gears


@dataclass(frozen=True)
class Load:
    """Its times are the fleet's."""

    requests: Callable[[float], Iterator[Request]]  # from the time at which they start
    warm_up: float = 0.0  # queues start empty, so power is metered only after this
    lasting: float = 0.0  # at least, though the requests end sooner


@dataclass(frozen=True)
class Progress:
    """Running totals. The difference of two describes the time between them."""

    count: Count
    time: float  # fleet time
    usage: Mapping[str, CpuUsage]  # by server
    states: Mapping[str, PowerState]

    @property
    def energy(self) -> float:
        return sum(usage.energy for usage in self.usage.values())


def _make_clock(fleet: Fleet, topology: Topology) -> Clock:
    if topology.compression:
        # The controller counts rates in real time, so a clock that often waited would hide load.
        slack = max(SLACK, DAY_SLACK * shortest_threshold(fleet) * topology.time_scale)
        return Clock(topology.time_scale, transit_slack=slack, slack=slack)
    slack = COUNTED_SLACK if fleet.balancing == "least-requests" else SLACK
    return Clock(topology.time_scale, transit_slack=slack)


class Testbed:
    def __init__(self, fleet: Fleet, topology: Topology) -> None:
        self._fleet = fleet
        self._topology = topology
        self._clock = _make_clock(fleet, topology)
        self._services: dict[str, EmulatedService] = {}
        self._switches: dict[str, Switch] = {}
        self._counts = LateCounts(fleet)
        self._load: LoadGenerator | None = None

    @asynccontextmanager
    async def listening(self, counted_asleep: Collection[str] = ()) -> AsyncIterator[None]:
        """Run each host's service on its port."""
        async with AsyncExitStack() as stack:
            for host in self._topology.hosts:
                name = host.server.name
                service = serving(host, self._clock, name in counted_asleep)
                self._services[name] = await stack.enter_async_context(service)
            for host in self._topology.sleepers:
                self._switches[host.server.name] = stack.enter_context(open_switch(host.folder))
            yield

    def follow_switches(self, agents: Mapping[str, Child]) -> list[Coroutine[None, None, Never]]:
        """One task for each host that can sleep."""
        return [
            follow_switch(
                self._switches[server.name],
                self._services[server.name],
                agents[server.name].process.send_signal,
                self._clock,
                server.sleep.wake_time / self._topology.compression,
            )
            for server in self._fleet.servers
            if server.sleep and self._topology.compression
        ]

    async def tick_for_ever(self) -> Never:
        while True:
            now = self._clock.now()
            for service in self._services.values():
                service.step(now)
            if self._load:
                self._load.step(now)
            await asyncio.sleep(TICK)

    async def send(self, load: Load, carry_on: Callable[[Progress], bool]) -> Observations:
        """Send the requests, for as long as `carry_on` says so."""
        longest, first = longest_threshold(self._fleet), self.progress()
        self._load = sender = LoadGenerator(
            load.requests(first.time),
            self._topology.listener_ports(),
            self._clock,
            self._counts.record,
            timeout=max(SHORTEST_TIMEOUT, 20 * longest * self._clock.time_scale),
            keep_alive=bool(self._topology.haproxies),
        )
        with closing(sender):
            observing = self._observe(sender, load, first)
            return await alongside(observing, self._watch(sender, carry_on))

    async def _observe(self, sender: LoadGenerator, load: Load, cold: Progress) -> Observations:
        start, started_at = cold.time, time.monotonic()
        await _until(lambda: not sender.sending or self._clock.now() > start + load.warm_up)
        warm = self._usage()
        await _until(lambda: not sender.sending and self._clock.now() > start + load.lasting)
        last, duration = self._usage(), self._clock.now() - start
        waiting = max(0.0, 1 - duration * self._clock.time_scale / (time.monotonic() - started_at))
        await _until(lambda: not sender.unanswered)
        first = warm if duration > 2 * load.warm_up > 0 else cold.usage
        usage = {name: last[name].since(first[name]) for name in last}
        return Observations(self._counts, usage, duration, self._clock.time_scale, waiting)

    async def _watch(self, sender: LoadGenerator, carry_on: Callable[[Progress], bool]) -> Never:
        while True:
            if not carry_on(self.progress()):
                sender.stop()
            await asyncio.sleep(LOOK_EVERY)

    def progress(self) -> Progress:
        usage = self._usage()
        states = {name: service.state for name, service in self._services.items()}
        return Progress(replace(self._counts.total), self._clock.now(), usage, states)

    def _usage(self) -> dict[str, CpuUsage]:
        now = self._clock.now()
        return {name: service.usage(now) for name, service in self._services.items()}


async def _until(condition: Callable[[], bool]) -> None:
    while True:
        await asyncio.sleep(10 * TICK)  # first, so that no span of time is empty
        if condition():
            return


async def alongside(job: Coroutine[None, None, T], *background: Coroutine[None, None, Never]) -> T:
    """Run `job` with endless tasks beside it. The failure of any one ends them all."""
    tasks = [asyncio.create_task(coroutine) for coroutine in (job, *background)]
    try:
        return await next(iter(asyncio.as_completed(tasks)))
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
