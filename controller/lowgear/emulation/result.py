"""What an emulation observed, beside what was planned."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from lowgear.emulation.host.cpu import CpuUsage
from lowgear.emulation.late_counts import Count, LateCounts
from lowgear.emulation.sizing import total_rate
from lowgear.fleet.model import Fleet, Objective, Server, longest_period
from lowgear.fleet.policy import Policy
from lowgear.planning.power import modelled_power

# The clock may wait for this share of a run before the operator hears of it.
TOLERATED_WAITING = 0.1


@dataclass(frozen=True)
class ObservedLateness:
    requests: int
    violation: float
    allowed: float | None  # None without an objective of its own
    mean_response: float | None


@dataclass(frozen=True)
class ServerResult(ObservedLateness):
    planned_requests: float
    speed: float | None  # the mean while busy
    planned_speed: float  # with a ladder, its highest rung
    utilisation: float
    power: float
    asleep: float  # the share of the time for which it was counted so


@dataclass(frozen=True)
class Result:
    """In the fleet's own units. Failed requests count as late, and belong to no server."""

    power: float
    planned_power: float
    requests: int
    failed: int
    violation: float
    servers: Mapping[str, ServerResult]
    applications: Mapping[str, ObservedLateness]
    time_scale: float  # real seconds per unit of fleet time
    waiting: float  # the share of the run for which the clock waited for this machine
    warnings: tuple[str, ...]

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True)
class Observations:
    counts: LateCounts
    usage: Mapping[str, CpuUsage]  # by server, from the end of the warm-up to the last arrival
    duration: float  # of the traffic, in fleet time
    time_scale: float
    waiting: float


def summarise(fleet: Fleet, policy: Policy, seen: Observations, notes: Sequence[str]) -> Result:
    total = seen.counts.total
    servers = {s.name: _server_result(fleet, policy, seen, s) for s in fleet.servers}
    return Result(
        power=sum(server.power for server in servers.values()),
        planned_power=modelled_power(fleet, policy),
        requests=total.requests,
        failed=total.failed,
        violation=total.violation,
        servers=servers,
        applications={
            a.name: lateness(seen.counts.applications[a.name], a.slo) for a in fleet.applications
        },
        time_scale=seen.time_scale,
        waiting=seen.waiting,
        warnings=(*_warnings(fleet, seen), *notes),
    )


def lateness(count: Count, objective: Objective | None) -> ObservedLateness:
    allowed = objective.violation if objective else None
    return ObservedLateness(count.requests, count.violation, allowed, count.mean_response)


def _server_result(
    fleet: Fleet, policy: Policy, seen: Observations, server: Server
) -> ServerResult:
    usage = seen.usage[server.name]
    late = lateness(seen.counts.servers[server.name], fleet.objective_of(server))
    return ServerResult(
        **asdict(late),
        planned_requests=sum(
            count.requests * policy.routing[application].get(server.name, 0.0)
            for application, count in seen.counts.applications.items()
        ),
        speed=usage.work / usage.busy if usage.busy else None,
        planned_speed=policy.speeds[server.name],
        utilisation=usage.busy / usage.time,
        power=usage.energy / usage.time,
        asleep=usage.asleep / usage.time,
    )


def warnings_of_any_run(seen: Observations) -> list[str]:
    warnings = [f"{n:,} requests failed: {cause}." for cause, n in seen.counts.failures.items()]
    if seen.waiting > TOLERATED_WAITING:
        warnings.append(
            f"This machine could not keep up: the emulated clock waited for {seen.waiting:.0%} of "
            "the run, and latency and power may read a little high. Close other programs, or slow "
            f"the run down with --time-scale {2 * seen.time_scale:.2g}."
        )
    return warnings


def _warnings(fleet: Fleet, seen: Observations) -> list[str]:
    warnings = warnings_of_any_run(seen)
    if slept := [server for server in fleet.servers if seen.usage[server.name].asleep]:
        saved = sum(
            (s.idle_power - s.unused_power) * seen.usage[s.name].asleep / seen.usage[s.name].time
            for s in slept
        )
        warnings.append(
            "The policy's sleeping servers are counted at their sleep power, as in the plan. "
            f"No real host is put to sleep: left on, they would add {saved:,.1f} to the power."
        )
    period = longest_period(fleet.applications)
    if seen.duration < 0.95 * period:
        whole = round(period * total_rate(fleet))
        warnings.append(
            f"This run replayed only the first {seen.duration / period:.0%} of the trace, "
            f"and the plan is for all of it. --requests {whole} replays it all."
        )
    return warnings
