"""A speed assignment, checked against itself and against this host."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from lowgear_agent.errors import Rejected
from lowgear_agent.host.cpufreq.delay import timed_delay
from lowgear_agent.host.cpufreq.policy import KHZ_PER_GHZ, CpuPolicy, cpus_of, ghz, to_khz
from lowgear_agent.host.sysfs import name_cpus
from lowgear_agent.server.activity import Activity
from lowgear_agent.server.activity.polling import DELAY_SECONDS
from lowgear_agent.server.planned_load import PlannedLoad
from lowgear_proto.v1 import agent_pb2 as pb

MAX_RUNGS = 65536
LEAST, MOST = 1e-30, 1e30  # whatever the units, products of numbers within these stay finite


@dataclass(frozen=True)
class SpeedPlan:
    """Speeds are in kHz."""

    idle: int
    busy: int
    ladder: tuple[int, ...]
    full: int
    paused: bool
    cores: int
    expected: PlannedLoad
    switch_delay: float
    full_speed_reason: str  # with `paused`, if it is not an operator who wants full speed
    late_thresholds: tuple[float, ...] = ()  # in seconds

    def khz_by_count(self, activity: Activity) -> tuple[int, ...]:
        """Entry n is the speed with n requests present, and the last entry repeats."""
        if activity is Activity.HOLD:
            return (self.busy,)
        return (self.idle, *(self.ladder or [self.busy]))

    def __str__(self) -> str:
        if self.paused and self.full_speed_reason:
            return f"full speed, because {self.full_speed_reason}"
        if self.paused:
            return "paused, at full speed"
        if self.ladder:
            rungs = f"{len(self.ladder)} rungs from {ghz(self.ladder[0])} to {ghz(self.busy)}"
            return f"{ghz(self.idle)} when idle, and a ladder of {rungs}"
        return f"{ghz(self.idle)} when idle, {ghz(self.busy)} when busy"


def read_plan(assignment: pb.Assignment) -> SpeedPlan:
    """Raises Rejected unless the assignment makes sense for some server."""
    if assignment.WhichOneof("kind") != "speed":
        raise Rejected("This agent runs a server, and the assignment holds no speeds.")
    speed = assignment.speed
    if len(speed.ladder) > MAX_RUNGS:
        raise Rejected(f"The ladder has {len(speed.ladder)} rungs, and the limit is {MAX_RUNGS}.")
    for name in ("busy_speed", "full_speed", "cores"):
        _check_range(name, getattr(speed, name))
    for name in ("idle_speed", "planned_load", "planned_rate", "threshold_seconds"):
        _check_range(name, getattr(speed, name) or 1)
    for name in ("switch_delay_seconds", "mean_load", "mean_rate", "burst_seconds"):
        _check_range(name, getattr(speed, name) or 1)
    for rung in speed.ladder:
        _check_range("a rung of the ladder", rung)
    for threshold in (thresholds := tuple(filter(None, speed.late_threshold_seconds))):
        _check_range("late_threshold_seconds", threshold)
    idle, busy, full = map(to_khz, (speed.idle_speed, speed.busy_speed, speed.full_speed))
    ladder = tuple(map(to_khz, speed.ladder))
    if (
        not idle <= min(ladder, default=busy) <= max(ladder, default=busy) == busy <= full
        or not busy
    ):
        raise Rejected(
            f"The speeds are out of order: idle {ghz(idle)}, busy {ghz(busy)}, full {ghz(full)}. "
            "They must rise, and a ladder must lie above idle with the busy speed as its top."
        )
    expected = PlannedLoad.of(speed, busy / KHZ_PER_GHZ)
    delay, reason = speed.switch_delay_seconds, speed.full_speed_reason
    return SpeedPlan(
        idle, busy, ladder, full, speed.paused, speed.cores, expected, delay, reason, thresholds
    )


def check_host(
    plan: SpeedPlan, policies: Sequence[CpuPolicy], cpus: frozenset[int], activity: Activity
) -> None:
    """Raises Rejected if this host cannot do what the plan counts on."""
    if plan.ladder and activity is not Activity.DATAGRAM:
        raise Rejected(
            f"A ladder needs the number of requests, which --activity {activity} cannot count. "
            "Use --activity datagram, or plan without --ladder."
        )
    if plan.cores > len(cpus):
        raise Rejected(
            f"The plan counts on {plan.cores} cores, and this server has only {name_cpus(cpus)}. "
            "Correct `cores` in the fleet file, or the agent's --cpus."
        )
    # A pause asks for all that there is, and is needed most when a cap has come.
    if slow := [p for p in policies if p.highest < plan.busy and not (plan.paused and p.cap)]:
        some = ", or leave the slower CPUs out with --cpus" if len(slow) < len(policies) else ""
        slowest = min(slow, key=lambda policy: policy.highest)
        limit = f"the limit there is {ghz(slowest.highest)}"
        if cap := slowest.cap:
            advice = f"{limit}, set by {cap.cause}. {cap.fix} Or give"
        else:
            advice = f"{limit}. Give"
        raise Rejected(
            f"{ghz(plan.busy)} is beyond {cpus_of(slow)}: {advice} "
            f"the fleet file the speeds that `lowgear-agent probe` prints{some}."
        )


def caveats(plan: SpeedPlan, policies: Sequence[CpuPolicy], activity: Activity) -> list[str]:
    """Where the host may fall short of a plan that it accepts."""
    found = []
    if short := [policy for policy in policies if policy.highest < plan.busy]:
        slowest = min(short, key=lambda policy: policy.highest)
        cause = f", set by {slowest.cap.cause}. {slowest.cap.fix}" if slowest.cap else "."
        found.append(
            f"{cpus_of(short)} cannot reach the planned {ghz(plan.busy)}, so requests may be late. "
            f"The limit there is now {ghz(slowest.highest)}{cause}"
        )
    if turbo := [policy for policy in policies if policy.sustained < plan.busy <= policy.highest]:
        found.append(
            f"{ghz(plan.busy)} is a turbo speed on {cpus_of(turbo)}, "
            "which the hardware grants only when power and heat allow."
        )
    if slow := [policy for policy in policies if policy.highest < plan.full]:
        found.append(
            f"The fleet file's top speed of {ghz(plan.full)} is beyond {cpus_of(slow)}, "
            "so full speed is lower than that here."
        )
    if chosen := [policy for policy in policies if policy.firmware_mode]:
        found.append(
            f"The certificate does not cover {cpus_of(chosen)}, where the firmware chooses the "
            f"speed: {chosen[0].firmware_mode}"
        )
    if plan.paused:
        return found
    if boosted := [p for p in policies if p.hidden_turbo and p.round_up(plan.busy) == p.highest]:
        found.append(
            f"The step of {ghz(boosted[0].highest)} allows turbo on {cpus_of(boosted)}, so it "
            "runs faster, and may use more power, than planned. Turn boost off to hold it."
        )
    if plan.idle == plan.busy:
        return found
    if activity is Activity.GOVERNOR:
        found.append(
            "A kernel governor may run below the planned speed while busy, "
            "so the certificate does not cover this server."
        )
    if activity is Activity.POLL and plan.switch_delay < DELAY_SECONDS:
        found.append(
            "Polling notices work later than the plan allows for. "
            f"Give this server `switch_delay: {DELAY_SECONDS}` in the fleet file, and plan again."
        )
    return found


def slow_switching(plan: SpeedPlan, policies: Sequence[CpuPolicy], switch_seconds: float) -> str:
    """The warning for a host whose rises would come later than the plan assumed."""
    # Rounded up to one digit, or the warning would be a new one after each timing.
    needed = timed_delay(policies, switch_seconds)
    unit = 10 ** math.floor(math.log10(needed))
    assumed = f"{plan.switch_delay * 1000:g} ms" if plan.switch_delay else "no time"
    return (
        f"The plan allows {assumed} for a rise in speed, and {cpus_of(policies)} cannot be "
        f"switched so soon. The server stays at {ghz(plan.busy)}, and may use more power. "
        f"Give it `switch_delay: {math.ceil(needed / unit) * unit * 1000:g}ms` in the fleet file, "
        "and plan again."
    )


def _check_range(name: str, value: float) -> None:
    if not LEAST <= value <= MOST:  # also false for NaN
        raise Rejected(f"The assignment gives {value} for {name}, which is out of range.")
