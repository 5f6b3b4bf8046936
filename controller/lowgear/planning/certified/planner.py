"""From a fleet to a certified policy."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from lowgear.errors import PlanningError
from lowgear.fleet.fingerprint import fingerprint, power_fingerprint
from lowgear.fleet.model import Fleet, Floats, Trace
from lowgear.fleet.policy import Certificate, Check, Policy
from lowgear.planning.balance import balanced_shares
from lowgear.planning.certified import stress
from lowgear.planning.certified.proof import CONFIDENCE, Proof, prove
from lowgear.planning.certified.search import STRESSING, Job, Search
from lowgear.planning.certified.sizing import SEARCH
from lowgear.planning.certified.starts import m2_routing, split_pools, starting_shares
from lowgear.planning.feasibility import require_reachable_objectives
from lowgear.planning.groups import Group, GroupedFleet, like_servers
from lowgear.planning.progress import Progress, between

WORTH_SPLITTING = 0.005  # of the power above idle; each part needs a simulation of its own


def working_groups(fleet: Fleet) -> list[Group]:
    return [group for group in like_servers(fleet) if group[0].applications]


def plan_certified(
    fleet: Fleet,
    job: Job,
    routings: Sequence[Mapping[str, Mapping[str, float]]],
    progress: Progress,
) -> Policy:
    """`routings` are extra places for the search to start from."""
    progress("Searching for shares and speeds", 0.0)
    planned, groups = fleet.with_traffic(1 + job.options.headroom), working_groups(fleet)
    grouped = GroupedFleet(planned, groups)
    balanced_routing = grouped.routing(balanced_shares(grouped))
    require_reachable_objectives(grouped)
    routings = [balanced_routing, *routings, *m2_routing(planned)]

    def prepare(grouped: GroupedFleet) -> tuple[Search, list[Floats]]:
        known = [grouped.normalised(grouped.shares_of(routing) + 1e-12) for routing in routings]
        return Search(grouped, known[0], job), starting_shares(grouped, known, job.seed)

    search, starts = prepare(grouped)
    if parts := split_pools(groups):
        candidates = [(search, starts), prepare(GroupedFleet(planned, parts))]
        (pooled_miss, pooled), (split_miss, split) = (
            each.optimiser().optima(its_starts)[0].rank for each, its_starts in candidates
        )
        if (split_miss * 1.1, split + WORTH_SPLITTING * abs(split)) < (pooled_miss, pooled):
            search, starts = candidates[1]
    draft = search.best_draft(starts, between(progress, 0, 0.3))
    proof = prove(draft, job, between(progress, 0.3, 0.95))
    return sealed(fleet, write_up(fleet, proof, job, between(progress, 0.95, 1)))


def plan_equal_shares(fleet: Fleet, job: Job, progress: Progress) -> Policy:
    """The least certified speeds when each application is divided equally among its servers."""
    grouped = GroupedFleet(fleet.with_traffic(1 + job.options.headroom), working_groups(fleet))
    shares = grouped.equal_shares()
    utilisation = grouped.by_group(shares * grouped.load) / grouped.capacity
    if utilisation.max() >= 1:
        raise PlanningError(f"Equal shares overload {grouped.servers[utilisation.argmax()].name}.")
    search = Search(grouped, shares, job)
    draft = search.draft(shares, search.optimiser().least_levels(shares), between(progress, 0, 0.1))
    proof = prove(draft, job, between(progress, 0.1, 0.95))
    policy = write_up(fleet, proof, job, between(progress, 0.95, 1))
    return sealed(fleet, replace(policy, method="equal-shares"))


def write_up(fleet: Fleet, proof: Proof, job: Job, progress: Progress) -> Policy:
    """The policy that a proof stands for, with `fleet`'s other servers idle. It is not sealed."""
    stations, grouped, headroom = proof.stations, proof.stations.grouped, job.options.headroom
    requests = job.sizing.requests(SEARCH, stations, proof.dispersion, proof.levels)
    run = job.run(requests, (STRESSING,), "Measuring headroom", progress)
    window = stress.window_length(grouped.fleet)
    worst = stress.worst_windows(proof, run, window) if window else {}
    ladders = {s.name: ladder for g, ladder in proof.ladders.items() for s in grouped.groups[g]}
    above_idle = proof.energy @ (stations.loads * grouped.count) / (1 + headroom)
    return Policy(
        method="certified",
        power=sum(server.idle_power for server in fleet.servers) + float(above_idle),
        routing=grouped.routing(stations.shares),
        speeds={s.name: ladders.get(s.name, (s.speed.min,))[-1] for s in fleet.servers},
        ladders={name: ladder for name, ladder in ladders.items() if len(ladder) > 1},
        sequences=stations.sequences.names if stations.sequences else {},
        slo=fleet.slo,
        headroom=round(stress.traffic_limit(proof, run) * (1 + headroom) - 1, 4),
        certificate=Certificate(
            fingerprint="",
            confidence=CONFIDENCE,
            checks=_checks(proof, worst),
            headroom=headroom,
            traces=tuple(a.name for a in fleet.applications if isinstance(a.traffic, Trace)),
            window=stress.window_length(fleet),
        ),
        options=job.options,
    )


def sealed(fleet: Fleet, policy: Policy) -> Policy:
    """With its certificate tied to this fleet and to these shares and speeds."""
    assert policy.certificate is not None
    certificate = replace(
        policy.certificate,
        fingerprint=fingerprint(fleet, policy),
        # Without ladders the formula gives the power, so nothing relies on the stated figure.
        power_fingerprint=power_fingerprint(fleet, policy) if policy.ladders else None,
    )
    return replace(policy, certificate=certificate)


def _checks(proof: Proof, worst_windows: Mapping[int, float]) -> tuple[Check, ...]:
    grouped, objectives = proof.stations.grouped, proof.stations.objectives
    names = [tuple(server.name for server in group) for group in grouped.groups]
    names += [(application.name,) for application in grouped.fleet.applications]
    return tuple(
        Check(
            kind="server" if slot < len(grouped.groups) else "application",
            names=names[slot],
            threshold=slo.threshold,
            violation=slo.violation,
            estimate=float(proof.estimate[slot]),
            bound=float(proof.bound[slot]),
            requests=round(proof.requests[slot]),
            worst_window=worst_windows.get(slot),
        )
        for slot in objectives.binding(proof.stations.shares).tolist()
        if (slo := objectives.slos[slot])
    )
