"""Runs a launched emulation: push a policy, send the traffic, and sum it up."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import Never

from lowgear.emulation import operator
from lowgear.emulation.launch import Emulation
from lowgear.emulation.result import Result, summarise
from lowgear.emulation.testbed import Progress, Testbed, alongside
from lowgear.errors import LowgearError
from lowgear.fleet.policy import Policy


@dataclass(frozen=True)
class Traffic:
    requests: int | None  # None for no end of them
    seed: int
    carry_on: Callable[[Progress], bool]  # asked a few times a second
    on_start: Callable[[], None] = lambda: None  # the policy is in force


def run(emulation: Emulation, policy: Policy, traffic: Traffic) -> Result:
    try:
        return asyncio.run(_run(emulation, policy, traffic))
    except LowgearError:
        emulation.check()  # a dead process explains more than the call that failed on it
        raise


async def _run(emulation: Emulation, policy: Policy, traffic: Traffic) -> Result:
    async with Testbed(emulation.fleet, emulation.topology).listening(policy.asleep) as testbed:
        job = _push_and_send(emulation, testbed, policy, traffic)
        return await alongside(job, testbed.tick_for_ever(), _supervise(emulation))


async def _push_and_send(
    emulation: Emulation, testbed: Testbed, policy: Policy, traffic: Traffic
) -> Result:
    address = emulation.topology.address
    await emulation.start_haproxies(policy.balancing)
    await operator.await_agents(address, emulation.topology.agents())
    revision = await operator.push(address, emulation.fleet, policy)
    traffic.on_start()
    notes: set[str] = set()
    seen = await alongside(
        testbed.send(traffic.requests, traffic.seed, traffic.carry_on),
        operator.note_deviations(address, revision, notes),
    )
    return summarise(emulation.fleet, policy, seen, sorted(notes))


async def _supervise(emulation: Emulation) -> Never:
    while True:
        emulation.check()
        await asyncio.sleep(0.1)
