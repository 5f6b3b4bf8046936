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


class Meter:
    def __init__(self, machine: Machine, processor: Processor) -> None:
        self._speed_control = processor.speed_control
        self._times = CpuTimes(machine, processor.cpus)
        self._cross_check = CpuTimes(machine, processor.cpus)
        self._rapl = _own_rapl(machine, processor.cpus)
        self._known = False
        self._busy_seconds = self._work = 0.0

    def advance(self, cores: int, busy_khz: int, *, full_speed: bool) -> Usage | None:
        """The usage since the last call: from the count of requests, or else from the CPUs."""
        counted = self._speed_control.take_usage()
        if full_speed:  # the speed that was asked for is only turbo's ceiling
            counted = replace(counted, work=counted.core_seconds * busy_khz / KHZ_PER_GHZ)
        if self._speed_control.count is None:
            usage = self._from_cpus(counted.seconds, cores, busy_khz)
        else:
            usage = self._without_waiting(counted)
            self._times.forget()
        self._known = usage is not None
        if usage:
            self._busy_seconds += usage.core_seconds / cores
            self._work += usage.work
        return usage

    def fill(self, report: pb.HostReport) -> None:
        """Leave out what is unknown, so that it is never taken for zero."""
        if self._known:
            report.busy_seconds, report.work = self._busy_seconds, self._work
        if self._rapl:
            with suppress(AgentError):
                report.energy_joules = self._rapl.joules()

    def _without_waiting(self, counted: Usage) -> Usage:
        """A request that waits for a disk or a database is present, but does no work."""
        if not counted.core_seconds or (worked := self._cross_check.advance()) is None:
            return counted
        share = min(1.0, sum(worked.values()) / counted.core_seconds)
        return replace(
            counted, core_seconds=share * counted.core_seconds, work=share * counted.work
        )

    def _from_cpus(self, seconds: float, cores: int, khz: int) -> Usage | None:
        if (worked := self._times.advance()) is None:
            return None
        core_seconds = sum(worked.values())
        if len(worked) > cores:  # a core's second thread adds little
            core_seconds = min(core_seconds, cores * seconds)
        return Usage(seconds, core_seconds, core_seconds * khz / KHZ_PER_GHZ, None)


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
