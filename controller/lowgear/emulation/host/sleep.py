"""An emulated host's sleep: its agent is frozen, and its service is gone until it has woken."""

from __future__ import annotations

import asyncio
import signal
from collections.abc import Callable
from typing import Never

from lowgear.emulation.clock import Clock
from lowgear.emulation.host.service import EmulatedService
from lowgear.emulation.host.switch import Switch

_LOOK_EVERY = 0.002  # real seconds


async def follow_switch(
    switch: Switch,
    service: EmulatedService,
    signal_agent: Callable[[int], None],
    clock: Clock,
    wake_time: float,
) -> Never:
    """`wake_time` is on that clock."""
    while True:
        await switch.pressed("sleep")
        signal_agent(signal.SIGSTOP)
        service.fall_asleep()
        await switch.pressed("wake")
        service.start_waking()
        awake_at = clock.now() + wake_time
        while clock.now() < awake_at:
            await asyncio.sleep(_LOOK_EVERY)
        await service.finish_waking()
        signal_agent(signal.SIGCONT)
        switch.end_sleep_command()
