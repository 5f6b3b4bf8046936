"""Answer a SleepRequest, and keep the promise: no new stream while the host may yet go to sleep."""

from __future__ import annotations

import asyncio
import logging
import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from lowgear_agent.daemon.agent import Agent
from lowgear_agent.errors import AgentError, Inconclusive
from lowgear_agent.host import clock
from lowgear_agent.host.sleep.logind import Logind
from lowgear_agent.host.sleep.methods import SleepMethod
from lowgear_agent.host.sysfs import Machine
from lowgear_agent.state import StateFile
from lowgear_proto.v1 import agent_pb2 as pb

log = logging.getLogger(__name__)

PATIENCE_SECONDS = 300.0  # systemd gives each service 90 s to stop
EMULATED_PATIENCE_SECONDS = 5.0
FAILURE_SHOWN_SECONDS = 600.0
_POLL_SECONDS, _LOGIND_POLL_SECONDS = 0.1, 5.0


@dataclass(frozen=True)
class SleepSettings:
    machine: Machine
    method: SleepMethod | None
    find_hold: Callable[[], str | None]  # it may block
    dry_run: bool = False
    emulated: bool = False  # the method takes as long as the sleep, and its success is the proof
    patience: float = PATIENCE_SECONDS


@dataclass(frozen=True)
class Moment:
    """What a sleep changes."""

    boot_id: str
    seconds_suspended: float
    suspends: int  # a suspend to idle leaves the clocks running on some hosts

    def shows_sleep_since(self, then: Moment) -> bool:
        return (
            bool(self.boot_id and then.boot_id and self.boot_id != then.boot_id)
            or self.seconds_suspended - then.seconds_suspended > clock.LEAST_SLEEP_SECONDS
            or self.suspends > then.suspends
        )


@dataclass(frozen=True)
class Promise:
    """A request that was accepted."""

    request: int
    made: Moment
    deadline: float  # by the monotonic clock, which all processes of one boot share


class Sleeper:
    def __init__(self, agent: Agent, settings: SleepSettings, state_dir: Path) -> None:
        self.slept = 0
        self.method_name = settings.method.name if settings.method else ""
        self._agent, self._settings = agent, settings
        self._file = StateFile(
            state_dir / "sleep.json",
            "Make sure that this host is not shutting down, move the file aside and start again.",
        )
        self._promise: Promise | None = None
        self._accepted: pb.SleepRequest | None = None  # by this process, and not yet acted on

    def load(self) -> None:
        """Also without a method: an earlier run may have had one."""
        if not self._settings.dry_run and (saved := self._file.read(_parse)):
            self.slept, self._promise = saved

    async def consider(self, request: pb.SleepRequest) -> pb.SleepAnswer:
        """After an answer with no refusal, end the stream and call `settle`."""
        refusal = await self._obstacle(request) or await self._accept(request)
        if refusal:
            log.info("This host does not sleep, because %s", refusal)
        return pb.SleepAnswer(id=request.id, refusal=refusal or "")

    async def settle(self) -> bool:
        """Return once the host is sure to stay awake. False if there was no doubt of that."""
        if (promise := self._promise) is None:
            return False
        if request := self._accepted:
            failure = await self._sleep(request, promise)
        else:
            log.info("An earlier run agreed to sleep. Finding out whether this host has")
            latest = time.monotonic() + self._settings.patience
            failure = await self._watch(replace(promise, deadline=min(promise.deadline, latest)))
        if failure:
            warning = f"This host agreed to sleep and did not, because {failure}."
            self._agent.warn("sleep", warning, FAILURE_SHOWN_SECONDS)
        else:
            log.info("This host has slept, and is awake again")
            self.slept = promise.request
        self._promise = self._accepted = None
        try:
            await self._save(self.slept, None)
        except AgentError as error:
            log.warning("%s", error)
        return True

    async def _obstacle(self, request: pb.SleepRequest) -> str | None:
        """What changes fastest is looked at last."""
        settings = self._settings
        if settings.method is None:
            return "its agent was started without --sleep"
        if settings.dry_run:
            return "its agent runs with --dry-run"
        if reason := settings.method.obstacle() or await asyncio.to_thread(settings.find_hold):
            return reason
        report = await self._agent.report()
        if present := report.host.requests_present:
            return f"it is serving {present} request{'s' if present > 1 else ''}"
        if not report.uptime_seconds <= request.until_uptime_seconds:  # also for NaN
            return "the request to sleep reached it too late"
        return None

    async def _accept(self, request: pb.SleepRequest) -> str | None:
        deadline = time.monotonic() + self._settings.patience
        promise = Promise(request.id, self._now(), deadline)
        slept = 0 if self.slept == request.id else self.slept  # a new store counts anew
        try:
            await self._save(slept, promise)
        except AgentError as error:
            return f"its agent cannot keep a note of it ({str(error).rstrip('.')})"
        self.slept, self._promise, self._accepted = slept, promise, request
        self._agent.warn("sleep", None)
        return None

    async def _sleep(self, request: pb.SleepRequest, promise: Promise) -> str | None:
        """Returns why the host did not."""
        method, emulated = self._settings.method, self._settings.emulated
        assert method is not None
        await self._agent.fall_back("this host is about to sleep")
        if obstacle := await self._obstacle(request):
            return obstacle
        log.info("Going to sleep, by %s", method.name)
        try:
            await method.run(math.inf if emulated else promise.deadline)
        except Inconclusive as error:
            log.warning("This host may or may not be going to sleep: %s", error)
            return await self._watch(promise)
        except AgentError as error:
            return None if self._is_kept(promise) else str(error)
        return None if emulated else await self._watch(promise)

    async def _watch(self, promise: Promise) -> str | None:
        """Wait for signs of a sleep. Returns why there will be none."""
        while not self._is_kept(promise):
            if time.monotonic() < promise.deadline:
                await asyncio.sleep(_POLL_SECONDS)
            elif await asyncio.to_thread(self._is_going_down):
                await asyncio.sleep(_LOGIND_POLL_SECONDS)
            elif not self._is_kept(promise):
                return f"it was still awake after {self._settings.patience:g} s; see its system log"
        return None

    def _is_going_down(self) -> bool:
        logind = Logind(self._settings.machine)
        try:
            return logind.is_expected and logind.is_going_down()
        except AgentError:
            return False

    def _is_kept(self, promise: Promise) -> bool:
        return self._now().shows_sleep_since(promise.made)

    def _now(self) -> Moment:
        machine = self._settings.machine
        return Moment(machine.boot_id(), clock.seconds_suspended(), machine.suspend_count())

    async def _save(self, slept: int, promise: Promise | None) -> None:
        document = {"slept": slept, "promise": promise and asdict(promise)}
        await asyncio.to_thread(self._file.write, document)


def _parse(document: dict[str, Any]) -> tuple[int, Promise | None]:
    slept = _request_id(document["slept"])
    if (saved := document["promise"]) is None:
        return slept, None
    made = saved["made"]
    moment = Moment(str(made["boot_id"]), float(made["seconds_suspended"]), int(made["suspends"]))
    return slept, Promise(_request_id(saved["request"]), moment, float(saved["deadline"]))


def _request_id(value: object) -> int:
    if type(value) is not int or not 0 <= value < 2**64:
        raise ValueError(f"{value!r} is not the number of a request")
    return value
