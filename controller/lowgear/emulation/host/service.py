"""The service on an emulated host: answers HTTP, and tells its agent counts and durations."""

from __future__ import annotations

import asyncio
import contextlib
import math
import socket
import time
from collections.abc import AsyncIterator
from typing import NamedTuple

from lowgear.emulation.clock import Clock
from lowgear.emulation.host import protocol
from lowgear.emulation.host.cpu import CpuUsage, EmulatedCpu, PowerState
from lowgear.emulation.host.cpufreq import Driver
from lowgear.emulation.host.durations import DurationBatches
from lowgear.emulation.host.port import Port
from lowgear.emulation.topology import EmulatedHost

# Real seconds.
REPEAT = 0.5  # between datagrams, when the count does not change
REACTION = 0.05  # a speed that is written this soon after a count is the answer to that count


class _Job(NamedTuple):
    question: protocol.Question
    client: asyncio.Transport
    admitted: float  # fleet time


class EmulatedService:
    """Serves at the speed that it reads from its host's tree, and knows nothing of the policy.

    Scaled time would magnify the agent's fraction of a millisecond into a switching delay that
    the fleet does not have. So the agent's answer to a count takes effect from when the count
    changed, and the server's own `switch_delay` is what holds it back.
    """

    def __init__(
        self,
        host: EmulatedHost,
        clock: Clock,
        driver: Driver,
        agent: socket.socket,
        asleep: bool = False,
    ) -> None:
        self._host = host
        self._clock = clock
        self._driver = driver
        self._agent = agent
        self._durations = DurationBatches(agent, host.durations_socket)
        self._reply = protocol.encode_reply(host.server.name)
        self._speed = driver.speed()
        self._processor = EmulatedCpu[_Job](host.server, self._speed, clock.now(), asleep)
        self._told: int | None = None
        self._told_at = -math.inf
        self.port = Port(host.port, self.admit)

    @property
    def state(self) -> PowerState:
        return self._processor.state

    def fall_asleep(self) -> None:
        """Any request that is still here fails."""
        self._enter("asleep")
        self.port.close()

    def start_waking(self) -> None:
        self._enter("waking")

    async def finish_waking(self) -> None:
        self._enter("awake")
        await self.port.open()

    def step(self, now: float) -> None:
        """Follow the tree, and answer what has finished. Call this about once a millisecond."""
        self._follow_tree(now)
        self._answer(self._processor.run_events(now), now)
        self._tell_agent()
        self._durations.send_if_due()

    def usage(self, now: float) -> CpuUsage:
        self._catch_up(now)
        return self._processor.usage

    def admit(self, question: protocol.Question, client: asyncio.Transport) -> None:
        now = self._clock.now()
        self._catch_up(now)
        self._clock.arrive(question.number)
        self._processor.admit(question.work, _Job(question, client, now))
        self._tell_agent()

    def _enter(self, state: PowerState) -> None:
        self._catch_up(self._clock.now())
        self._processor.enter(state)

    def _catch_up(self, now: float) -> None:
        self._follow_tree(now)
        self._answer(self._processor.run(now), now)
        self._tell_agent()  # or a departure would hide the arrival that follows it

    def _follow_tree(self, now: float) -> None:
        speed = self._driver.speed()
        if speed == self._speed:
            return
        if (now - self._processor.time) * self._clock.time_scale > REACTION:
            self._answer(self._processor.run(now), now)
        self._speed = speed
        self._processor.ask(speed)

    def _answer(self, finished: list[_Job], now: float) -> None:
        for question, client, admitted in finished:
            # In real seconds, as the agent's thresholds are, but without the clock's waiting.
            self._durations.add(question.application, (now - admitted) * self._clock.time_scale)
            if not client.is_closing():
                self._clock.depart(question.number, reply=True)
                client.write(self._reply)

    def _tell_agent(self) -> None:
        count, wall = self._processor.present, time.monotonic()
        if self.state != "awake" or (count == self._told and wall - self._told_at < REPEAT):
            return
        # If the agent is behind, or gone, the next step tries again.
        with contextlib.suppress(OSError):
            self._agent.sendto(b"%d" % count, str(self._host.socket))
            self._told, self._told_at = count, wall


@contextlib.asynccontextmanager
async def serving(
    host: EmulatedHost, clock: Clock, asleep: bool = False
) -> AsyncIterator[EmulatedService]:
    """Listen on the host's port. The caller keeps calling `step`."""
    with (
        contextlib.closing(Driver(host.sysfs, host.server)) as driver,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as agent,
    ):
        agent.setblocking(False)
        service = EmulatedService(host, clock, driver, agent, asleep)
        with contextlib.closing(service.port):
            await service.port.open()
            yield service
