"""Runs a launched emulation: push a policy, send the traffic, and sum it up."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Collection, Coroutine, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Never, TypeVar

from lowgear.emulation import operator
from lowgear.emulation.launch import Emulation
from lowgear.emulation.load import Request, requests_of
from lowgear.emulation.result import Result, summarise
from lowgear.emulation.sizing import longest_threshold
from lowgear.emulation.testbed import Load, Progress, Testbed, alongside
from lowgear.errors import LowgearError
from lowgear.fleet.policy import Policy

T = TypeVar("T")


@dataclass(frozen=True)
class Traffic:
    requests: int | None  # None for no end of them
    seed: int
    carry_on: Callable[[Progress], bool]  # asked a few times a second
    on_start: Callable[[], None] = lambda: None  # the policy is in force


def run(emulation: Emulation, policy: Policy, traffic: Traffic) -> Result:
    job = partial(_push_and_send, emulation, policy, traffic)
    return on_testbed(emulation, job, policy.asleep)


def on_testbed(
    emulation: Emulation,
    job: Callable[[Testbed], Coroutine[None, None, T]],
    counted_asleep: Collection[str] = (),
) -> T:
    """Run `job` while the hosts live, and end it if any process dies."""

    async def main() -> T:
        testbed = Testbed(emulation.fleet, emulation.topology)
        async with testbed.listening(counted_asleep):
            sleeping = testbed.follow_switches(emulation.agents)
            return await alongside(
                job(testbed), testbed.tick_for_ever(), _supervise(emulation), *sleeping
            )

    try:
        return asyncio.run(main())
    except LowgearError:
        emulation.check()  # a dead process explains more than the call that failed on it
        raise


async def _push_and_send(
    emulation: Emulation, policy: Policy, traffic: Traffic, testbed: Testbed
) -> Result:
    address = emulation.topology.address
    await emulation.start_haproxies(policy.balancing)
    await operator.await_agents(address, emulation.topology.agents())
    revision = await operator.push(address, emulation.fleet, policy)
    traffic.on_start()

    def requests(start: float) -> Iterator[Request]:
        return islice(requests_of(emulation.fleet, traffic.seed, start), traffic.requests)

    load = Load(requests, warm_up=longest_threshold(emulation.fleet))
    notes: set[str] = set()
    seen = await alongside(
        testbed.send(load, traffic.carry_on),
        operator.note_deviations(
            address, partial(operator.deviations_from_policy, revision), notes
        ),
    )
    return summarise(emulation.fleet, policy, seen, sorted(notes))


async def _supervise(emulation: Emulation) -> Never:
    while True:
        emulation.check()
        await asyncio.sleep(0.1)
