"""The emulated world around Lowgear: every service and the load generator, on one clock."""

from __future__ import annotations

import asyncio
import itertools
import time
from collections.abc import AsyncIterator, Callable, Collection, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager, closing
from dataclasses import dataclass, replace
from typing import Never, TypeVar

from lowgear.emulation.clock import COUNTED_SLACK, SLACK, Clock
from lowgear.emulation.host.cpu import CpuUsage
from lowgear.emulation.host.service import EmulatedService, serving
from lowgear.emulation.late_counts import Count, LateCounts
from lowgear.emulation.load import LoadGenerator, requests_of
from lowgear.emulation.result import Observations
from lowgear.emulation.sizing import longest_threshold
from lowgear.emulation.topology import Topology
from lowgear.fleet.model import Fleet

T = TypeVar("T")

# Real seconds.
TICK = 0.001
LOOK_EVERY = 0.25
SHORTEST_TIMEOUT = 30


@dataclass(frozen=True)
class Progress:
    """Running totals. The difference of two describes the time between them."""

    count: Count
    time: float  # fleet time
    energy: float


class Testbed:
    def __init__(self, fleet: Fleet, topology: Topology) -> None:
        self._fleet = fleet
        self._topology = topology
        slack = COUNTED_SLACK if fleet.balancing == "least-requests" else SLACK
        self._clock = Clock(topology.time_scale, transit_slack=slack)
        self._services: dict[str, EmulatedService] = {}
        self._counts = LateCounts(fleet)
        self._load: LoadGenerator | None = None

    @asynccontextmanager
    async def listening(self, asleep: Collection[str] = ()) -> AsyncIterator[Testbed]:
        """Run each host's service on its port."""
        async with AsyncExitStack() as stack:
            for host in self._topology.hosts:
                name = host.server.name
                service = serving(host, self._clock, name in asleep)
                self._services[name] = await stack.enter_async_context(service)
            yield self

    async def tick_for_ever(self) -> Never:
        while True:
            now = self._clock.now()
            for service in self._services.values():
                service.step(now)
            if self._load:
                self._load.step(now)
            await asyncio.sleep(TICK)

    async def send(
        self, requests: int | None, seed: int, carry_on: Callable[[Progress], bool]
    ) -> Observations:
        """Send `requests`, or with None no end of them, for as long as `carry_on` says so."""
        longest = longest_threshold(self._fleet)
        self._load = load = LoadGenerator(
            itertools.islice(requests_of(self._fleet, seed, self._clock.now()), requests),
            self._topology.listener_ports(),
            self._clock,
            self._counts.record,
            timeout=max(SHORTEST_TIMEOUT, 20 * longest * self._clock.time_scale),
            keep_alive=bool(self._topology.haproxies),
        )
        with closing(load):
            observing = self._observe(load, warm_up=longest)
            return await alongside(observing, self._watch(load, carry_on))

    async def _observe(self, load: LoadGenerator, warm_up: float) -> Observations:
        start, started_at, cold = self._clock.now(), time.monotonic(), self._usage()
        await _until(lambda: not load.sending or self._clock.now() > start + warm_up)
        warm = self._usage()
        await _until(lambda: not load.sending)
        last, duration = self._usage(), self._clock.now() - start
        waiting = max(0.0, 1 - duration * self._clock.time_scale / (time.monotonic() - started_at))
        await _until(lambda: not load.unanswered)
        # Queues start empty, so power is metered after a warm-up, unless the run is too short.
        first = warm if duration > 2 * warm_up else cold
        usage = {name: last[name].since(first[name]) for name in last}
        return Observations(self._counts, usage, duration, self._clock.time_scale, waiting)

    async def _watch(self, load: LoadGenerator, carry_on: Callable[[Progress], bool]) -> Never:
        while True:
            energy = sum(usage.energy for usage in self._usage().values())
            if not carry_on(Progress(replace(self._counts.total), self._clock.now(), energy)):
                load.stop()
            await asyncio.sleep(LOOK_EVERY)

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
