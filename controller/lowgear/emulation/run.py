"""One emulation from start to end: start the processes, push a policy, send the traffic."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Never

from lowgear.emulation import steering
from lowgear.emulation.layout import Layout, lay_out
from lowgear.emulation.result import Result, summarise
from lowgear.emulation.sandbox import Sandbox, open_sandbox
from lowgear.emulation.testbed import Progress, Testbed, alongside, open_testbed
from lowgear.errors import LowgearError
from lowgear.fleet.model import Fleet
from lowgear.fleet.policy import Policy


@dataclass(frozen=True)
class Traffic:
    requests: int | None  # None for no end of them
    seed: int
    carry_on: Callable[[Progress], bool]  # asked a few times a second
    on_start: Callable[[], None] = lambda: None  # the policy is in force


@dataclass(frozen=True)
class Emulation:
    fleet: Fleet
    layout: Layout
    sandbox: Sandbox

    def run(self, policy: Policy, traffic: Traffic) -> Result:
        try:
            return asyncio.run(self._run(policy, traffic))
        except LowgearError:
            self.sandbox.check()  # a dead process explains more than the call that failed on it
            raise

    async def _run(self, policy: Policy, traffic: Traffic) -> Result:
        async with open_testbed(self.fleet, self.layout) as testbed:
            job = self._push_and_send(testbed, policy, traffic)
            return await alongside(job, testbed.tick_for_ever(), self._supervise())

    async def _push_and_send(self, testbed: Testbed, policy: Policy, traffic: Traffic) -> Result:
        address = self.layout.address
        await steering.await_agents(address, self.layout.agents())
        revision = await steering.push(address, self.fleet, policy)
        traffic.on_start()
        notes: set[str] = set()
        seen = await alongside(
            testbed.send(traffic.requests, traffic.seed, traffic.carry_on),
            steering.note_departures(address, revision, notes),
        )
        return summarise(self.fleet, policy, seen, sorted(notes))

    async def _supervise(self) -> Never:
        while True:
            self.sandbox.check()
            await asyncio.sleep(0.1)


@contextmanager
def start_emulation(fleet: Fleet, time_scale: float) -> Iterator[Emulation]:
    """Start the controller and the agents. They come up while the caller makes its plan."""
    with open_sandbox() as sandbox:
        layout = lay_out(fleet, sandbox.folder, time_scale)
        for program in (layout.controller(), *layout.agents().values()):
            sandbox.start(program)
        yield Emulation(fleet, layout, sandbox)
