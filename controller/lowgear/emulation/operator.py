"""The emulation as the controller's operator: makes the first push, then watches the status."""

from __future__ import annotations

import asyncio
import json
import time
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Never

from lowgear.control.api.client import PushOptions, connect
from lowgear.control.errors import UnreachableError
from lowgear.emulation.sandbox import START_SECONDS, EmulationError
from lowgear.files.policy_file import policy_to_json
from lowgear.files.snapshot import dump_fleet
from lowgear.fleet.model import Fleet
from lowgear.fleet.policy import Policy
from lowgear_proto.v1.operator_pb2 import Status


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
    options = PushOptions(force=True, message="start of the emulation")
    async with connect(address) as client:
        change = await client.push(dump_fleet(fleet), document, options)
        entry = (await client.watch(change.revision)).entry
    if entry.outcome != "applied":
        raise EmulationError(f"The emulated fleet did not take the policy: {entry.reason}")
    return change.revision


async def note_deviations(address: str, revision: int, notes: set[str]) -> Never:
    """Collect what makes the fleet run otherwise than that revision planned."""
    async with connect(address) as client:
        while True:
            with suppress(UnreachableError):  # as after Ctrl-Z; its death is noticed elsewhere
                notes.update(_deviations(await client.status(), revision))
            await asyncio.sleep(1)


def _deviations(status: Status, revision: int) -> Iterator[str]:
    if status.revision != revision:
        yield "The policy changed during the run. The planned figures are for the first one."
    if status.paused:
        yield "The fleet was paused, at full speed, for part of the run."
    for agent in status.agents:
        if agent.guarding:
            yield f"The overload guard held {agent.name} at full speed for part of the run."
