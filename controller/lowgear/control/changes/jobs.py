"""Planning and simulation, run in a child process so that they never hold up the gRPC loop."""

from __future__ import annotations

import asyncio
import pickle
import struct
import sys
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field

from lowgear.control.health import BackEnd
from lowgear.control.revisions.records import Conditions, Proposal
from lowgear.errors import LowgearError
from lowgear.fleet.policy import Options

ProgressCallback = Callable[[str, float], None]
LENGTH = struct.Struct("!Q")


@dataclass(frozen=True)
class Admit:
    """Check an operator's policy against a fleet, or plan one if there is none."""

    fleet: bytes
    policy: bytes = b""
    options: Options = field(default_factory=Options)
    force: bool = False


@dataclass(frozen=True)
class Replan:
    pushed: Proposal  # the operator's choice, whose fleet and options hold
    previous: Proposal  # a plan for that fleet to start from
    conditions: Conditions
    dead: frozenset[BackEnd]  # those of the lost that no balancer can reach


@dataclass(frozen=True)
class JobResult:
    proposal: Proposal
    shortfall: str = ""  # why there is no certified plan, if this is a stopgap


Planner = Callable[[Admit | Replan, ProgressCallback | None], Awaitable[JobResult]]


def frame(message: object) -> bytes:
    """Only we and our own child read these, so pickle is safe."""
    data = pickle.dumps(message)
    return LENGTH.pack(len(data)) + data


async def run_job(
    job: Admit | Replan, progress: ProgressCallback | None, *, patience: float
) -> JobResult:
    """The child is ended if this is cancelled, or if it shows no progress for `patience` s."""
    try:
        child = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "lowgear.control.changes.planner_process"),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
        )
    except OSError as error:
        raise LowgearError(
            f"The planning process could not be started: {error.strerror}. Nothing was changed. "
            "Check the controller's memory, and its limits on processes and open files."
        ) from error
    assert child.stdin and child.stdout
    try:
        child.stdin.write(frame(job))  # stdin stays open: its end tells the child that we are gone
        return await _follow(child.stdout, progress, patience)
    except TimeoutError as error:
        raise LowgearError(
            f"The planning process made no progress for {patience:g} s, and was ended. Nothing was "
            "changed. If this fleet is that slow to plan, raise the controller's --plan-timeout."
        ) from error
    except asyncio.IncompleteReadError as error:
        raise LowgearError(
            f"The planning process ended with status {await child.wait()} before it was done. "
            "Nothing was changed. See the controller's log, and check that it has enough memory."
        ) from error
    finally:
        with suppress(ProcessLookupError):
            child.kill()
        await child.wait()


async def _follow(
    replies: asyncio.StreamReader, progress: ProgressCallback | None, patience: float
) -> JobResult:
    while True:
        async with asyncio.timeout(patience):
            (size,) = LENGTH.unpack(await replies.readexactly(LENGTH.size))
            reply = pickle.loads(await replies.readexactly(size))
        if isinstance(reply, JobResult):
            return reply
        if isinstance(reply, LowgearError):
            raise reply
        if progress:
            progress(*reply)
