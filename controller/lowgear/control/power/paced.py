"""Powers many hosts on, a few at a time, where no controller can tell when each is up."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Callable, Sequence

from lowgear.control.power.interface import BusyError, PowerSettings, WakeError, Waker

# A BMC may refuse "on" for about a minute after "off".
_BUSY_TRIES = 12
_BUSY_PAUSE_SECONDS = 5.0


async def power_on_paced(
    settings: PowerSettings, servers: Sequence[str], pause: float, tell: Callable[[str, str], None]
) -> None:
    """`tell` gets each server and why its call failed, or an empty text."""
    waiting = deque(servers)

    # Each lane goes on by itself, so that a BMC which hangs holds up no others.
    async def lane() -> None:
        while waiting:
            name = waiting.popleft()
            try:
                await _power_on(settings.wakers[name])
            except WakeError as error:
                tell(name, str(error))
            else:
                tell(name, "")
                if waiting:
                    await asyncio.sleep(pause)

    await asyncio.gather(*(lane() for _ in range(min(settings.at_once, len(servers)))))


async def _power_on(waker: Waker) -> None:
    for _ in range(_BUSY_TRIES):
        try:
            return await waker.power_on()
        except BusyError:
            await asyncio.sleep(_BUSY_PAUSE_SECONDS)
    return await waker.power_on()
