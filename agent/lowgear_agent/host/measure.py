"""A server's power table: RAPL's reading at each speed, with every CPU busy, and with one core."""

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
from statistics import fmean, median

from lowgear_agent.errors import AgentError, shortage
from lowgear_agent.host.active_power import FirstCore
from lowgear_agent.host.cpufreq.capabilities import P_STATE_KHZ
from lowgear_agent.host.cpufreq.delay import timed_delay
from lowgear_agent.host.cpufreq.policy import KHZ_PER_GHZ, CpuPolicy, ghz
from lowgear_agent.host.cpufreq.processor import Processor
from lowgear_agent.host.delivered_speed import Delivery, judge, measured_speed
from lowgear_agent.host.energy import Rapl

WARM_UP_SHARE = 0.2
READ_SECONDS = 1.0  # well within the minutes that a counter takes to wrap
FIRST_CORE_ROUNDS = 7
FIRST_CORE_SHARE = 0.4  # of the time at a speed, for each of its readings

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
    active: float | None = None

    def power(self) -> dict[str, object]:
        """As in the fleet file."""
        active = {} if self.active is None else {"active": self.active}
        return {"idle": self.idle, **active, "loaded": self.loaded}

    def fleet_entry(self) -> str:
        rows = "".join(f"\n        - [{speed}, {watts}]" for speed, watts in self.loaded)
        active = "" if self.active is None else f"\n      active: {self.active}"
        return f"    power:\n      idle: {self.idle}{active}\n      loaded:{rows}"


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

    def audit() -> None:
        if mismatch := processor.audit():
            raise AgentError(f"Something changed the speed: {mismatch}. Stop it, and try again.")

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
        audit()
        tell(f"{'Busy' if load else 'Idle'} at {ghz(khz)}: {watts} W")
        return watts

    speeds, cores = speeds_to_measure(processor.policies), processor.cores()
    # With one core, nothing parts the step from the slope, and the table already holds both.
    short_readings = 2 * FIRST_CORE_ROUNDS + 1 if len(cores) > 1 else 0
    spans = len(speeds) + 1 + short_readings * FIRST_CORE_SHARE
    tell(f"Measuring for about {spans * (1 + WARM_UP_SHARE) * seconds:.0f} s")
    idle, first_core, active = await watts_at(speeds[0], None), None, None
    if short_readings:
        first_core = await _first_core(rapl, cores, FIRST_CORE_SHARE * seconds)
        audit()
        idle = round(median(first_core.idle), 2)
        tell(f"One busy core at {ghz(speeds[0])}: {median(first_core.busy)} W, against {idle} W")
    delay = timed_delay(processor.policies, processor.speed_control.budget.switch_seconds)
    with _busy(processor.online) as load:
        await load.under_way()
        loaded = [(khz / KHZ_PER_GHZ, await watts_at(khz, load)) for khz in speeds]
    if first_core:
        # A fleet file refuses an `active` above any loaded figure, where noise could put it.
        most = min(watts for _, watts in loaded)
        active = first_core.active_power(loaded[0][1], len(cores))
        active = min(active, most) if active and most > idle else None
        if active is None:
            tell("The first core costs no more than the others, within noise: no `active` needed.")
    return PowerMeasurements(idle, loaded, judge(readings, rates), delay, active)


async def _first_core(rapl: Rapl, cores: Sequence[frozenset[int]], seconds: float) -> FirstCore:
    """No core and one core in turn. Each round takes another, as cores and packages differ."""

    async def settled_watts() -> float:
        await asyncio.sleep(WARM_UP_SHARE * seconds)
        return await _mean_watts(rapl, seconds, lambda: None)

    idle, busy = [await settled_watts()], []
    for turn in range(FIRST_CORE_ROUNDS):
        with _busy(cores[turn * len(cores) // FIRST_CORE_ROUNDS]) as load:
            await load.under_way()
            busy.append(await settled_watts())
            load.rounds()  # raises if the load was ended meanwhile
        idle.append(await settled_watts())
    return FirstCore(idle, busy)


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

    async def under_way(self) -> None:
        while not all(self.rounds()):
            await asyncio.sleep(0.02)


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
