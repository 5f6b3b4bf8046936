"""The part of `status` on what users get: each application's requests, and each objective."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Iterator, Mapping

from lowgear.control.revisions.objectives import Owner
from lowgear.control.state import FleetState
from lowgear.control.watch.drift import Observation
from lowgear.control.watch.latency import LatencyWatch, titles
from lowgear.control.watch.request_work import request_rates, work_of_requests
from lowgear.text import listed, percent
from lowgear_proto.v1.operator_pb2 import ApplicationStatus, Latency

_SATURATED = 0.85  # of what a server can do at full speed
_MOST_REQUESTS = 2**32 - 1


def application_statuses(
    state: FleetState, watch: LatencyWatch, seen: Observation, keep_alive: Container[str]
) -> Iterator[ApplicationStatus]:
    plan, scale = state.target.expected, state.addresses.time_scale
    readings = {n: a.readings for n, a in state.servers.items() if a.stream and n in seen.work}
    by_service = {n: a.readings.request_rates() for n, a in state.servers.items() if a.stream}
    requests = request_rates(seen, by_service, plan, state.target.objectives)
    cpu_work = {name: r.host_rate("cpu_work") or seen.work[name] for name, r in readings.items()}
    works = work_of_requests(requests, cpu_work, plan, seen.seconds)
    for name, expected in plan.requests.items():
        status = ApplicationStatus(
            name=name,
            planned_rate=scale * expected.mean,
            planned_work=plan.loads[name] / (scale * expected.mean),
            latency=latency_status(watch, Owner("application", name), scale),
        )
        if name in requests:
            status.rate, status.counted_in = scale * sum(requests[name].values()), "requests"
        elif seen.connections.get(name) and name not in keep_alive:
            status.rate = scale * sum(seen.connections[name].values())
            status.counted_in = "connections"
        if work := works.get(name):
            status.work, status.work_differs = work.factor * status.planned_work, work.differs
        yield status


def latency_status(watch: LatencyWatch, owner: Owner, time_scale: float) -> Latency | None:
    if (record := watch.records.get(owner)) is None:
        return None
    return Latency(
        threshold=record.objective.threshold / time_scale,
        violation=record.objective.violation,
        verdict=watch.verdict(owner),
        late_share=record.recent.late_share,
        requests=min(record.recent.requests, _MOST_REQUESTS),
        source=watch.sources.get(owner, "") if record.recent.requests else "",
        holds_full_speed=watch.acts and any(r.holds_full_speed for r in watch.answering_for(owner)),
        missed_at_full_speed=record.missed_at_full_speed,
    )


def latency_warnings(state: FleetState, watch: LatencyWatch, seen: Observation) -> Iterator[str]:
    """One for each kind of trouble, however many objectives have it."""
    alike = defaultdict(list)
    for owner, record in watch.records.items():
        if record.verdict == "missed" or (record.holds_full_speed and watch.acts):
            alike[record.verdict == "missed", _outlook(state, watch, owner, seen.work)].append(
                owner
            )
    for (is_missed, outlook), owners in sorted(alike.items(), reverse=True):
        records = [watch.records[owner] for owner in owners]
        servers = listed({name for record in records for name in record.objective.servers})
        if is_missed:
            worst = max(records, key=lambda record: record.recent.late_share or 0.0)
            head = (
                f"The objective of {titles(owners)} is missed: {'up to ' * (len(owners) > 1)}"
                f"{percent(worst.recent.late_share or 0.0)} of requests are late, where "
                f"{percent(worst.objective.violation)} may be."
            )
        else:
            head = f"The objective of {titles(owners)} was missed."
        yield f"{head} {outlook.format(servers=servers)}"


def _outlook(
    state: FleetState, watch: LatencyWatch, owner: Owner, work: Mapping[str, float]
) -> str:
    record, plans = watch.records[owner], state.target.config.servers
    servers = record.objective.servers & plans.keys()
    if record.verdict == "missed" and record.missed_at_full_speed:
        if any(
            work.get(s, 0) >= _SATURATED * plans[s].cores * plans[s].full_speed for s in servers
        ):
            return (
                "Full speed is not enough: the CPUs of {servers} are nearly always busy. Add "
                "servers, or push a fleet file with today's traffic."
            )
        return (
            "Full speed on {servers} has not helped, so the cause is not CPU speed. Look at what "
            "the requests wait for: a database, a disk, a lock, or a free worker."
        )
    if not watch.acts:
        return "Nothing is done about it, as the controller runs with --no-act-on-latency."
    agents = map(state.servers.get, servers)
    if any(agent is None or agent.state in ("down", "rejected") for agent in agents):
        return "Not all of {servers} can be sped up: an agent is down, or rejects it. Check them."
    if owner not in watch.timed:
        return (
            "Nothing reports its latency now, so {servers} stay at full speed until something "
            "does, or until the next push."
        )
    return (
        "Running {servers} at full speed, until the objective has held for a while. If this comes "
        "back, compare the rates and the work with the fleet file's, and push with more headroom."
    )
