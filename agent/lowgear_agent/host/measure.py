"""A server's power table: RAPL's reading at each speed, with every CPU busy."""

from __future__ import annotations

import asyncio
import os
import struct
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean

from lowgear_agent.errors import AgentError, shortage
from lowgear_agent.host.cpufreq.capabilities import P_STATE_KHZ
from lowgear_agent.host.cpufreq.delay import timed_delay
from lowgear_agent.host.cpufreq.policy import KHZ_PER_GHZ, CpuPolicy, ghz
from lowgear_agent.host.cpufreq.processor import Processor
from lowgear_agent.host.delivered_speed import Delivery, judge, measured_speed
from lowgear_agent.host.energy import Rapl

WARM_UP_SHARE = 0.2
READ_SECONDS = 1.0  # well within the minutes that a counter takes to wrap

# Ordinary integer and memory work, counted in its own slot of the file that is its standard
# input. It ends with its parent, however that ends.
BUSY_LOOP = """
import mmap, os, sys
parent, slot = map(int, sys.argv[1:])
rounds = memoryview(mmap.mmap(0, 0)).cast("Q")
while os.getppid() == parent:
    sorted(i * 2654435761 % 1000003 for i in range(5000))
    rounds[slot] += 1
"""
SLOT = struct.Struct("Q")


@dataclass(frozen=True)
class PowerMeasurements:
    idle: float
    loaded: list[tuple[float, float]]  # (GHz, watts)
    deliveries: list[Delivery] = field(default_factory=list)
    switch_delay: float = 0.0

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
) -> PowerMeasurements:
    """Leaves the processor at the last speed, for the caller to restore."""

    readings: dict[int, list[float]] = {}
    rates: dict[int, float] = {}

    async def watts_at(khz: int, load: _Load | None) -> float:
        await processor.hold(khz, cores=1)
        await asyncio.sleep(WARM_UP_SHARE * seconds)
        shown: dict[Path, list[int]] = defaultdict(list)

        def sample() -> None:
            for policy in processor.policies if load else ():
                if reading := measured_speed(policy, policy.round_up(khz)):
                    shown[policy.path].append(reading)

        rounds, began = sum(load.rounds()) if load else 0, time.monotonic()
        watts = await _mean_watts(rapl, seconds, sample)
        if load:
            rates[khz] = (sum(load.rounds()) - rounds) / (time.monotonic() - began)
            readings[khz] = [fmean(samples) for samples in shown.values()]
        if mismatch := processor.audit():
            raise AgentError(f"Something changed the speed: {mismatch}. Stop it, and try again.")
        tell(f"{'Busy' if load else 'Idle'} at {ghz(khz)}: {watts} W")
        return watts

    speeds = speeds_to_measure(processor.policies)
    tell(f"Measuring for about {(len(speeds) + 1) * (1 + WARM_UP_SHARE) * seconds:.0f} s")
    idle = await watts_at(speeds[0], None)
    delay = timed_delay(processor.policies, processor.speed_control.budget.switch_seconds)
    with _busy(processor.online) as load:
        while not all(load.rounds()):
            await asyncio.sleep(0.02)
        loaded = [(khz / KHZ_PER_GHZ, await watts_at(khz, load)) for khz in speeds]
    return PowerMeasurements(idle, loaded, judge(readings, rates), delay)


async def _mean_watts(rapl: Rapl, seconds: float, sample: Callable[[], None]) -> float:
    before, began = rapl.joules(), time.monotonic()
    used = elapsed = 0.0
    while elapsed < seconds:
        await asyncio.sleep(min(READ_SECONDS, seconds - elapsed))
        sample()
        used, elapsed = rapl.joules() - before, time.monotonic() - began
    if used <= 0:
        raise AgentError("The RAPL counters stand still, as in many virtual machines.")
    return round(used / elapsed, 2)


@dataclass(frozen=True)
class _Load:
    busy_loops: list[subprocess.Popen[bytes]]
    counters: int  # one open file, however many CPUs there are

    def rounds(self) -> list[int]:
        """The work that each CPU has done."""
        if any(busy_loop.poll() is not None for busy_loop in self.busy_loops):
            raise AgentError("A process that kept a CPU busy was ended. Measure again.")
        slots = os.pread(self.counters, SLOT.size * len(self.busy_loops), 0)
        return [count for (count,) in SLOT.iter_unpack(slots)]


@contextmanager
def _busy(cpus: frozenset[int]) -> Iterator[_Load]:
    command = [sys.executable, "-I", "-S", "-c", BUSY_LOOP, str(os.getpid())]
    with ExitStack() as running:
        busy_loops = []
        try:
            counters = running.enter_context(tempfile.TemporaryFile())
            counters.truncate(SLOT.size * len(cpus))
            for slot, cpu in enumerate(sorted(cpus)):
                # Its own process group keeps Ctrl-C for us.
                busy_loop = subprocess.Popen([*command, str(slot)], stdin=counters, process_group=0)
                busy_loops.append(running.enter_context(busy_loop))
                running.callback(busy_loop.kill)
                _pin(busy_loop.pid, cpu)
        except OSError as error:
            reason = shortage(error) or f"Cannot start a process for each CPU: {error.strerror}."
            raise AgentError(reason) from error
        yield _Load(busy_loops, counters.fileno())


def _pin(pid: int, cpu: int) -> None:
    if sys.platform != "linux":
        raise AgentError("Measuring needs Linux.")
    try:
        os.sched_setaffinity(pid, {cpu})
    except OSError as error:
        raise AgentError(
            f"Cannot run on CPU {cpu}: {error.strerror}. Measure outside any cpuset or container."
        ) from error
