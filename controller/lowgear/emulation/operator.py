"""The emulation as the controller's operator: makes the first push, then watches the status."""

from __future__ import annotations

import asyncio
import json
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from typing import Never

from lowgear.control.api.client import Client, PushOptions, connect
from lowgear.control.errors import UnreachableError
from lowgear.control.rollout.record import Step
from lowgear.emulation.sandbox import START_SECONDS, EmulationError
from lowgear.files.gears_file import gears_to_json
from lowgear.files.policy_file import policy_to_json
from lowgear.files.snapshot import dump_fleet
from lowgear.fleet.gears import Gears
from lowgear.fleet.model import Fleet
from lowgear.fleet.policy import Policy
from lowgear_proto.v1.operator_pb2 import Status

_MESSAGE = "start of the emulation"


async def await_agents(address: str, names: Collection[str]) -> None:
    deadline = time.monotonic() + START_SECONDS
    while True:
        try:
            async with connect(address) as client:
                agents = (await client.status()).agents
            missing = sorted(set(names) - {agent.name for agent in agents if agent.connected})
        except UnreachableError:
            missing = ["the controller"]
        if not missing:
            return
        if time.monotonic() > deadline:
            raise EmulationError(
                f"{', '.join(missing)} did not come up in {START_SECONDS} s. This machine may be "
                "overloaded, or a firewall may block connections to 127.0.0.1."
            )
        await asyncio.sleep(0.1)


async def push(address: str, fleet: Fleet, policy: Policy) -> int:
    """Return the revision once it is in force. It is forced: a bad policy is worth emulating."""
    document = json.dumps(policy_to_json(policy)).encode()
    options = PushOptions(force=True, message=_MESSAGE)
    async with connect(address) as client:
        change = await client.push(dump_fleet(fleet), document, options)
        await _await_applied(client, change.revision, "policy")
    return change.revision


async def push_gears(address: str, fleet: Fleet, gears: Gears) -> None:
    """Return as soon as traffic can flow: the rule would take any wait for a quiet night."""
    document = json.dumps(gears_to_json(fleet, gears)).encode()
    options = PushOptions(force=True, gears=True, message=_MESSAGE)
    async with connect(address) as client:
        change = await client.push(dump_fleet(fleet), b"", options, gears=document)
        while (rollout := (await client.status()).rollout).step in (Step.RAISE, Step.MOVE):
            await asyncio.sleep(0.02)
        if rollout.rolled_back:
            await _await_applied(client, change.revision, "gears")


async def _await_applied(client: Client, revision: int, what: str) -> None:
    entry = (await client.watch(revision)).entry
    if entry.outcome != "applied":
        raise EmulationError(f"The emulated fleet did not take the {what}: {entry.reason}")


async def note_deviations(
    address: str, deviations: Callable[[Status], Iterable[str]], notes: set[str]
) -> Never:
    """Collect what makes the fleet run otherwise than was planned."""
    async with connect(address) as client:
        while True:
            with suppress(UnreachableError):  # as after Ctrl-Z; its death is noticed elsewhere
                status = await client.status()
                notes.update(deviations(status))
                if status.paused:
                    notes.add("The fleet was paused, at full speed, for part of the run.")
            await asyncio.sleep(1)


def deviations_from_policy(revision: int, status: Status) -> Iterator[str]:
    if status.revision != revision:
        yield "The policy changed during the run. The planned figures are for the first one."
    for agent in status.agents:
        if agent.guarding:
            yield f"The overload guard held {agent.name} at full speed for part of the run."


def deviations_from_gears(status: Status) -> Iterator[str]:
    if not status.gears or any(each.watch_only for each in status.gears):
        yield "Gears were off for part of the run."
    for agent in status.agents:
        if agent.sleep.failure:
            yield f"{agent.name} failed to wake: {agent.sleep.failure}"
