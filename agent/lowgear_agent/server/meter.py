"""What the server has done since the agent started: busy time, work and energy."""

from __future__ import annotations

import logging
from contextlib import suppress
from dataclasses import replace

from lowgear_agent.errors import AgentError
from lowgear_agent.host.cpufreq.policy import KHZ_PER_GHZ
from lowgear_agent.host.cpufreq.processor import Processor
from lowgear_agent.host.cpufreq.usage import Usage
from lowgear_agent.host.energy import Rapl
from lowgear_agent.host.sysfs import Machine, name_cpus
from lowgear_agent.server.activity.cputime import CpuTimes
from lowgear_proto.v1 import agent_pb2 as pb

log = logging.getLogger(__name__)

ACCOUNTING_SECONDS = 0.03  # /proc/stat rounds down user, system and interrupt time to hundredths
LEAST_FREE_SECONDS = 1e-6  # less is a rounding error


class CpuWork:
    """Turns the kernel's busy time into gigacycles. No I/O.

    Time within the reported requests ran at their speed. The rest ran on the cores that they left
    free, and so at least partly at the idle speed.
    """

    def __init__(self) -> None:
        self.gigacycles = 0.0
        self._owed = 0.0  # seconds of requests that the kernel has yet to show

    def add(self, cpu_seconds: float, counted: Usage, cores: int, busy_speed: float) -> None:
        outside = cpu_seconds - counted.core_seconds - self._owed
        self._owed = min(max(0.0, -outside), ACCOUNTING_SECONDS * cores)
        outside = max(0.0, outside)
        within_speed = counted.work / counted.core_seconds if counted.core_seconds else busy_speed
        outside_speed = within_speed
        if (free := cores * counted.seconds - counted.core_seconds) > LEAST_FREE_SECONDS:
            outside_speed = max(0.0, cores * counted.clock - counted.work) / free
        self.gigacycles += (cpu_seconds - outside) * within_speed + outside * outside_speed


class Meter:
    def __init__(self, machine: Machine, processor: Processor) -> None:
        self._speed_control = processor.speed_control
        self._times = CpuTimes(machine, processor.cpus)
        self._rapl = _own_rapl(machine, processor.cpus)
        self._known = self._cpus_known = False
        self._busy_seconds = self._work = 0.0
        self._cpu_work = CpuWork()
        self._unmatched_seconds = 0.0  # CPU time since the last tick that had requests

    def advance(self, cores: int, busy_khz: int, *, full_speed: bool) -> Usage | None:
        """The usage since the last call: from the count of requests, or else from the CPUs."""
        counted, speed = self._speed_control.take_usage(), busy_khz / KHZ_PER_GHZ
        if full_speed:  # the speed that was asked for is only turbo's ceiling
            counted = replace(
                counted, work=counted.core_seconds * speed, clock=counted.seconds * speed
            )
        cpu_seconds = self._cpu_seconds(counted.seconds, cores)
        usage: Usage | None = None
        if self._speed_control.count is not None:
            usage = counted
            if cpu_seconds is not None:
                usage = self._without_waiting(counted, cpu_seconds)
                self._cpu_work.add(cpu_seconds, counted, cores, speed)
        elif cpu_seconds is not None:
            usage = Usage(counted.seconds, cpu_seconds, cpu_seconds * speed, None)
            self._cpu_work.gigacycles += usage.work
        self._known, self._cpus_known = usage is not None, cpu_seconds is not None
        if usage:
            self._busy_seconds += usage.core_seconds / cores
            self._work += usage.work
        return usage

    def fill(self, report: pb.HostReport) -> None:
        """Leave out what is unknown, so that it is never taken for zero."""
        if self._known:
            report.busy_seconds, report.work = self._busy_seconds, self._work
        if self._cpus_known:
            report.cpu_work = self._cpu_work.gigacycles
        if self._rapl:
            with suppress(AgentError):
                report.energy_joules = self._rapl.joules()

    def _without_waiting(self, counted: Usage, cpu_seconds: float) -> Usage:
        """A request that waits for a disk or a database is present, but does no work."""
        self._unmatched_seconds += cpu_seconds
        if not counted.core_seconds:
            return counted
        share = min(1.0, self._unmatched_seconds / counted.core_seconds)
        self._unmatched_seconds = 0.0
        return replace(
            counted, core_seconds=share * counted.core_seconds, work=share * counted.work
        )

    def _cpu_seconds(self, seconds: float, cores: int) -> float | None:
        if (worked := self._times.advance()) is None:
            return None
        if len(worked) > cores:  # a core's second thread adds little
            return min(sum(worked.values()), cores * seconds)
        return sum(worked.values())


def _own_rapl(machine: Machine, cpus: frozenset[int]) -> Rapl | None:
    try:
        rapl = Rapl(machine, cpus)
    except AgentError as error:
        log.info("Energy is unknown. %s", error)
        return None
    if rapl.neighbours:
        log.info("Energy is unknown. RAPL would count %s too.", name_cpus(rapl.neighbours))
        return None
    return rapl
