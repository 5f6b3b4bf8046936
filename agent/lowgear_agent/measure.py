"""A server's power table: RAPL's reading at each speed, with every CPU busy."""

from __future__ import annotations

import asyncio
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from lowgear_agent.energy import Rapl
from lowgear_agent.errors import AgentError
from lowgear_agent.speed.policy import KHZ_PER_GHZ, P_STATE_KHZ, CpuPolicy, ghz
from lowgear_agent.speed.processor import Processor

WARM_UP_SHARE = 0.2
READ_SECONDS = 10.0  # well within the minutes that a counter takes to wrap

# Ordinary integer and memory work. It ends with its parent, however that ends.
BURNER = """
import os, sys
print(flush=True)
while os.getppid() == int(sys.argv[1]):
    sorted(i * 2654435761 % 1000003 for i in range(20000))
"""


@dataclass(frozen=True)
class PowerTable:
    idle: float
    loaded: list[tuple[float, float]]  # (GHz, watts)

    def fleet_entry(self) -> str:
        rows = "".join(f"\n        - [{speed}, {watts}]" for speed, watts in self.loaded)
        return f"    power:\n      idle: {self.idle}\n      loaded:{rows}"


def speeds_to_measure(policies: Sequence[CpuPolicy]) -> list[int]:
    """The speeds that every policy can hold, without turbo."""
    low = max(policy.lowest for policy in policies)
    high = min(policy.sustained for policy in policies)
    if low > high:
        raise AgentError("These CPUs have no speed in common. Measure each group with --cpus.")
    steps = policies[0].steps or range(low, high, P_STATE_KHZ)
    return sorted({low, high, *(khz for khz in steps if low <= khz <= high)})


async def measure_power(
    processor: Processor, rapl: Rapl, seconds: float, tell: Callable[[str], None]
) -> PowerTable:
    """Leaves the processor at the last speed, for the caller to restore."""

    async def watts_at(khz: int, state: str) -> float:
        await processor.hold(khz, cores=1)
        await asyncio.sleep(WARM_UP_SHARE * seconds)
        watts = await _mean_watts(rapl, seconds)
        if mismatch := processor.audit():
            raise AgentError(f"Something changed the speed: {mismatch}. Stop it, and try again.")
        tell(f"{state} at {ghz(khz)}: {watts} W")
        return watts

    speeds = speeds_to_measure(processor.policies)
    tell(f"Measuring for about {(len(speeds) + 1) * (1 + WARM_UP_SHARE) * seconds:.0f} s")
    idle = await watts_at(speeds[0], "Idle")
    with _busy(processor.online) as burners:
        loaded = [(khz / KHZ_PER_GHZ, await watts_at(khz, "Busy")) for khz in speeds]
        if any(burner.poll() is not None for burner in burners):
            raise AgentError("A process that kept a CPU busy was ended. Measure again.")
    return PowerTable(idle, loaded)


async def _mean_watts(rapl: Rapl, seconds: float) -> float:
    before, began = rapl.joules(), time.monotonic()
    used = elapsed = 0.0
    while elapsed < seconds:
        await asyncio.sleep(min(READ_SECONDS, seconds - elapsed))
        used, elapsed = rapl.joules() - before, time.monotonic() - began
    if used <= 0:
        raise AgentError("The RAPL counters stand still, as in many virtual machines.")
    return round(used / elapsed, 2)


@contextmanager
def _busy(cpus: frozenset[int]) -> Iterator[list[subprocess.Popen[bytes]]]:
    command = [sys.executable, "-I", "-S", "-c", BURNER, str(os.getpid())]
    with ExitStack() as running:
        burners = []
        for cpu in sorted(cpus):
            # Its own process group keeps Ctrl-C for us.
            burner = subprocess.Popen(command, stdout=subprocess.PIPE, process_group=0)
            burners.append(running.enter_context(burner))
            running.callback(burner.kill)
            _pin(burner.pid, cpu)
        for burner in burners:
            assert burner.stdout is not None
            burner.stdout.readline()
        yield burners


def _pin(pid: int, cpu: int) -> None:
    if sys.platform != "linux":
        raise AgentError("Measuring needs Linux.")
    try:
        os.sched_setaffinity(pid, {cpu})
    except OSError as error:
        raise AgentError(
            f"Cannot run on CPU {cpu}: {error.strerror}. Measure outside any cpuset or container."
        ) from error
