"""Powers one host on, and checks that it is ready for traffic."""

from __future__ import annotations

import asyncio
from collections import Counter
from collections.abc import Collection, Mapping

from lowgear.control import clock
from lowgear.control.agents.connections import Stream
from lowgear.control.agents.probing import probe_back_ends
from lowgear.control.changes.draining import routes_to
from lowgear.control.power.interface import WakeError, Waker
from lowgear.control.sleep.obstacles import NO_WAKER
from lowgear.control.sleep.record import NOT_BACK, Readiness
from lowgear.control.state import FleetState
from lowgear_proto.v1.agent_pb2 import ProbeResult

# A call may come while the host is still going down, and then it does nothing.
_CALL_SECONDS, _FAILING_CALL_SECONDS = 10.0, 60.0
_FEWEST_PAUSES = 5  # between calls, on a compressed day
_CATCH_UP_SECONDS = 5.0


class Waking:
    """It goes on until it is cancelled, also after the host counts as failed."""

    def __init__(
        self, name: str, state: FleetState, waker: Waker | None, probing: asyncio.Semaphore
    ) -> None:
        self._name, self._state, self._waker, self._probing = name, state, waker, probing
        self._call_errors: list[str] = []  # of the last two calls, if they failed
        self._checked: tuple[Stream | None, Readiness] = None, NOT_BACK
        self.may_call = False

    @property
    def readiness(self) -> Readiness:
        """A check holds only for the stream that the agent had at the time."""
        stream, found = self._checked
        if (now := self._stream()) is None:
            # A BMC is often busy for a moment, so one failure is none.
            return NOT_BACK._replace(call_error="".join(self._call_errors[1:]))
        return found if now is stream else Readiness("it has not been checked yet")

    async def run(self, pause: float) -> None:
        next_call = 0.0
        while True:
            if stream := self._stream():
                self._checked = stream, await self._check()
                if self._checked[1].is_held_back:
                    await asyncio.sleep(_CATCH_UP_SECONDS)
            elif self.may_call and clock.now() >= next_call:
                error = await call(self._waker)
                self._call_errors = [*self._call_errors[-1:], error] if error else []
                is_failing = self._state.hosts[self._name].fails_to_wake
                seconds = _FAILING_CALL_SECONDS if is_failing else _CALL_SECONDS
                next_call = clock.now() + max(seconds / self._state.pace, _FEWEST_PAUSES * pause)
            await asyncio.sleep(pause)

    def _stream(self) -> Stream | None:
        agent = self._state.servers.get(self._name)
        return agent.stream if agent and agent.is_up else None

    async def _check(self) -> Readiness:
        state = self._state
        routes = routes_to(state.target.config, {self._name})
        if routes:
            async with self._probing:
                results = await probe_back_ends(state.balancers, routes)
            is_overdue = state.hosts[self._name].fails_to_wake
            found = judge_checks(results, state.health.unreached, is_overdue=is_overdue)
            if found.hindrance:
                return found
        try:
            if self._waker:
                await self._waker.check_caught_up()
        except WakeError as error:
            return Readiness(str(error).rstrip("."), is_held_back=True)
        return Readiness("")


async def call(waker: Waker | None) -> str:
    """Power a host on. Returns why that failed, if it did."""
    if waker is None:
        return NO_WAKER
    try:
        await waker.power_on()
    except WakeError as error:
        return str(error).rstrip(".")
    except Exception as error:  # its text might hold an address or a password
        return f"the call to wake it ended in a {type(error).__name__}"
    return ""


def judge_checks(
    results: Mapping[str, ProbeResult], unreached: Collection[str], *, is_overdue: bool
) -> Readiness:
    """What keeps a host from being ready. One application's failure does not do so for ever."""
    passes, failures = Counter[str](), Counter[str]()
    causes = {}
    for balancer, result in results.items():
        for backend in result.backends:
            (failures if backend.failure else passes)[backend.application] += 1
            if backend.failure:
                causes[backend.application] = f"balancer {balancer}: {backend.failure}"
    if not (passes or failures):
        return Readiness("no balancer has checked its services", is_held_back=True)
    failing = sorted(name for name, count in failures.items() if count > passes[name])
    if passes.keys() - set(failing):
        failing = [name for name in failing if not (is_overdue or name in unreached)]
    if not failing:
        return Readiness("")
    hindrance = f"{failing[0]} on it does not answer {causes[failing[0]]}"
    return Readiness(hindrance, is_held_back=all(name in unreached for name in failing))
