"""The role that the daemon drives on a server: apply a plan, then keep checking load and host."""

from __future__ import annotations

import asyncio
import logging
import math
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from lowgear_agent.errors import AgentError, naming_shortage
from lowgear_agent.host.cpufreq.delay import time_for_writes
from lowgear_agent.host.cpufreq.other_tuners import running_tuners
from lowgear_agent.host.cpufreq.policy import KHZ_PER_GHZ, FullSpeed
from lowgear_agent.host.cpufreq.processor import Processor
from lowgear_agent.host.delivered_speed import turbo_speed
from lowgear_agent.host.sysfs import Machine, name_cpus, read_optional
from lowgear_agent.server.activity import Activity
from lowgear_agent.server.activity.cputime import CpuTimes
from lowgear_agent.server.activity.datagram import DatagramWatcher
from lowgear_agent.server.activity.polling import PollingWatcher
from lowgear_agent.server.activity.watcher import Watcher
from lowgear_agent.server.durations import DurationListener
from lowgear_agent.server.guard import Guard
from lowgear_agent.server.late_tally import LateTally
from lowgear_agent.server.meter import Meter
from lowgear_agent.server.plan import SpeedPlan, caveats, check_host, read_plan, slow_switching
from lowgear_proto.v1 import agent_pb2 as pb

log = logging.getLogger(__name__)

BUSY_TICK_SECONDS = 0.2
QUIET_TICK_SECONDS = 1.0
RESTING_TICK_SECONDS, RESTING_AFTER_SECONDS = 2.5, 5.0  # each wake-up costs an idle host power
AUDIT_SECONDS = 1.0
TAMPER_SHOWN_SECONDS = 60.0
FIRST_RETIMING_SECONDS, LAST_RETIMING_SECONDS = 1.0, 60.0


@dataclass(frozen=True)
class ServerSettings:
    machine: Machine
    cpus: frozenset[int] | None
    activity: Activity
    socket: Path
    socket_group: str | None = None
    guard_arrivals_only: bool = False
    rate_limited: bool = True


class ServerRole:
    _processor: Processor
    _meter: Meter

    def __init__(self, settings: ServerSettings, *, state_dir: Path, dry_run: bool) -> None:
        self.tick_seconds = BUSY_TICK_SECONDS
        self._settings = settings
        self._state_dir = state_dir
        self._dry_run = dry_run
        self._held = ExitStack()
        self._watcher: Watcher | None = None
        self._late = LateTally()
        self._durations = DurationListener(self._late, settings.socket, settings.socket_group)
        self._plan: SpeedPlan | None = None
        self._guard = Guard(arrivals_only=settings.guard_arrivals_only)
        self._caveats: list[str] = []
        self._too_few_cores = False
        self._audited = 0.0
        self._last_active = time.monotonic()
        self._requests_came = asyncio.Event()
        self._unfinished = False  # the next tick has to set the speeds
        self._tampering = ""
        self._tampered = -math.inf
        self._retimed, self._retiming_pause = 0.0, FIRST_RETIMING_SECONDS

    async def start(self) -> None:
        settings = self._settings
        with naming_shortage():
            self._processor = processor = Processor(
                settings.machine,
                settings.cpus,
                self._state_dir,
                governed=settings.activity is Activity.GOVERNOR,
                dry_run=self._dry_run,
                rate_limited=settings.rate_limited,
            )
            self._held.callback(processor.close)
            if watcher := self._make_watcher():
                watcher.start()
                self._held.callback(watcher.stop)
                self._watcher = watcher
            if isinstance(watcher, DatagramWatcher):
                self._durations.start()
                self._held.callback(self._durations.stop)
            log.info("Holding %s, with activity %s", name_cpus(processor.cpus), settings.activity)
            self._meter = Meter(settings.machine, processor)

    async def apply(self, assignment: pb.Assignment) -> None:
        plan, processor = read_plan(assignment), self._processor
        known = processor.policies
        self._unfinished |= processor.refresh_cpus()
        processor.refresh_limits()
        self._unfinished |= processor.policies != known  # in case this plan is rejected
        check_host(plan, processor.policies, processor.cpus, self._settings.activity)
        in_force = self._plan
        try:
            self._too_few_cores = self._lacks_cores(plan)
            await processor.hold(max(self._khz_by_count(plan)), plan.cores)
            self._plan = plan
            self._follow_plan()
        except BaseException:  # a cancelled call is not answered "applied" either
            self._return_to(in_force)
            raise
        self._late.follow(plan.late_thresholds)
        log.info("Assigned: %s", plan)

    async def until_next_tick(self) -> None:
        """A request ends a long wait, or the guard would miss the start of a surge."""
        self._requests_came.clear()
        if self._watcher and self.tick_seconds > BUSY_TICK_SECONDS:
            call_soon = asyncio.get_running_loop().call_soon_threadsafe
            self._watcher.on_next_request = partial(call_soon, self._requests_came.set)
        with suppress(TimeoutError):
            async with asyncio.timeout(self.tick_seconds):
                await self._requests_came.wait()

    async def tick(self) -> None:
        if self._plan is None:
            self._processor.release()  # a killed agent may have left the idle speed behind
            return
        with naming_shortage():
            self._watch_load(self._plan)
        now = time.monotonic()
        if now - self._audited >= 0.9 * AUDIT_SECONDS:
            self._audited = now
            if self._processor.refresh_cpus() or self._processor.poll_limits():
                self._follow_plan()
            if mismatch := self._processor.audit():
                self._note_tampering(mismatch, now)
            self._retime(now)
        if self._unfinished:
            self._follow_plan()

    async def report(self) -> pb.Report:
        report = pb.Report(warnings=self._warnings(), late_counts=self._late.counts())
        report.host.speed = self._processor.speed / KHZ_PER_GHZ
        report.host.guarding = self._guard.reason is not None
        if (count := self._processor.speed_control.count) is not None:
            report.host.requests_present = count
        self._meter.fill(report.host)
        return report

    async def close(self) -> None:
        self._held.close()

    def _return_to(self, plan: SpeedPlan | None) -> None:
        self._plan, self._caveats, self._unfinished = plan, [], True
        with suppress(AgentError):  # the first error is the one to tell; the next tick tries again
            if plan:
                self._follow_plan()
            else:
                self._processor.release()

    def _make_watcher(self) -> Watcher | None:
        settings, speed_control = self._settings, self._processor.speed_control
        if self._dry_run:
            return None
        if settings.activity is Activity.DATAGRAM:
            return DatagramWatcher(speed_control, settings.socket, settings.socket_group)
        if settings.activity is Activity.POLL:
            return PollingWatcher(speed_control, CpuTimes(settings.machine, self._processor.cpus))
        return None

    def _lacks_cores(self, plan: SpeedPlan) -> bool:
        """Whether CPUs that the plan counts on are offline."""
        online = self._processor.online
        offline = online != self._processor.cpus
        return offline and self._settings.machine.core_count(online) < plan.cores

    def _at_full_speed(self, plan: SpeedPlan) -> bool:
        return plan.paused or self._guard.reason is not None or self._too_few_cores

    def _khz_by_count(self, plan: SpeedPlan) -> tuple[int, ...]:
        if self._at_full_speed(plan):
            return (FullSpeed(plan.full),)
        return plan.khz_by_count(self._settings.activity)

    def _switches_too_slowly(self) -> bool:
        """Whether slow switches keep the server above the speeds of its plan."""
        if self._plan is None or not self._processor.speed_control.too_slow:
            return False
        return len(set(self._khz_by_count(self._plan))) > 1

    def _retime(self, now: float) -> None:
        """A host that stays at its top speed makes no switches, so time some to see it recover."""
        if self._switches_too_slowly() and now - self._retimed >= self._retiming_pause:
            self._retimed = now
            self._retiming_pause = min(2 * self._retiming_pause, LAST_RETIMING_SECONDS)
            self._processor.speed_control.time_switches()

    def _follow_plan(self) -> None:
        if plan := self._plan:
            policies = self._processor.policies
            self._too_few_cores = self._lacks_cores(plan)
            self._caveats = caveats(plan, policies, self._settings.activity)
            allowed = time_for_writes(policies, plan.switch_delay, plan.expected.threshold)
            self._processor.speed_control.allow(allowed)
            self._retiming_pause = FIRST_RETIMING_SECONDS
            self._unfinished = True
            self._processor.run_at(self._khz_by_count(plan), plan.cores)
            self._unfinished = False

    def _watch_load(self, plan: SpeedPlan) -> None:
        full_speed = self._at_full_speed(plan)
        usage = self._meter.advance(plan.cores, self._busy_khz(plan), full_speed=full_speed)
        guarded = self._guard.reason is not None
        if usage:
            self._guard.observe(usage, plan.expected)
        active = usage is not None and bool(usage.work or usage.arrivals)
        self.tick_seconds = self._next_tick(active)
        if guarded != (self._guard.reason is not None):
            if guarded:
                log.info("The load is back to normal; returning to the planned speed")
            self._follow_plan()

    def _next_tick(self, active: bool) -> float:
        if active:
            self._last_active = time.monotonic()
            return BUSY_TICK_SECONDS
        resting = time.monotonic() - self._last_active > RESTING_AFTER_SECONDS
        return RESTING_TICK_SECONDS if resting else QUIET_TICK_SECONDS

    def _busy_khz(self, plan: SpeedPlan) -> int:
        """The speed at which busy CPUs have been working."""
        policies, top = self._processor.policies, max(self._khz_by_count(plan))
        if self._at_full_speed(plan):
            return turbo_speed(policies)
        if self._settings.activity is Activity.GOVERNOR:
            shown = [read_optional(policy.path / "scaling_cur_freq") for policy in policies]
            top = min(top, max((int(khz) for khz in shown if khz.isdigit()), default=top))
        return policies[0].round_up(top)

    def _note_tampering(self, mismatch: str, now: float) -> None:
        # Keep the first wording for a while, or a tool that keeps writing would flood the log.
        if now - self._tampered < TAMPER_SHOWN_SECONDS:
            return
        tuners = running_tuners(self._settings.machine)
        cause = (
            f"Stop {' and '.join(tuners)}, which can set CPU speeds."
            if tuners
            else "Look for another tool that sets CPU speeds, or a firmware or thermal limit."
        )
        self._tampering = (
            f"Something else changed cpufreq, and it was set again: {mismatch}. {cause}"
        )
        self._tampered = now

    def _warnings(self) -> list[str]:
        warnings = list(self._caveats)
        if self._guard.reason:
            warnings.append(f"The overload guard holds full speed: {self._guard.reason}.")
        if self._plan and self._too_few_cores:
            offline = name_cpus(self._processor.cpus - self._processor.online)
            warnings.append(f"The plan counts on offline {offline}, so the rest run at full speed.")
        if self._plan and self._switches_too_slowly():
            seconds = self._processor.speed_control.budget.switch_seconds
            warnings.append(slow_switching(self._plan, self._processor.policies, seconds))
        if self._plan and self._watcher and (doubt := self._watcher.doubt()):
            warnings.append(f"{doubt} The server stays at its busy speed.")
        if trouble := self._durations.warning(time.monotonic()):
            warnings.append(trouble)
        if time.monotonic() - self._tampered < TAMPER_SHOWN_SECONDS:
            warnings.append(self._tampering)
        return warnings
