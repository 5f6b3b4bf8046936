"""From a fleet to a certified policy."""

from __future__ import annotations

from dataclasses import replace

from lowgear.errors import PlanningError
from lowgear.fleet.model import Fleet, Floats
from lowgear.fleet.policy import Options, Policy
from lowgear.planning.balance import balanced_shares
from lowgear.planning.certified.certification.policy import certify, fingerprinted
from lowgear.planning.certified.job import Job
from lowgear.planning.certified.repair import repair
from lowgear.planning.certified.sampling.sizing import Sizing
from lowgear.planning.certified.search.rounds import STAGE, Search
from lowgear.planning.certified.search.starts import m2_routing, split_pools, starting_shares
from lowgear.planning.feasibility import require_reachable_objectives
from lowgear.planning.groups import Group, GroupedFleet, Routing, like_servers
from lowgear.planning.progress import Progress, between
from lowgear.planning.runners import Runner

WORTH_SPLITTING = 0.005  # of the power above idle; each part needs a simulation of its own


def working_groups(fleet: Fleet) -> list[Group]:
    return [group for group in like_servers(fleet) if group[0].applications]


def job_for(fleet: Fleet, options: Options, seed: int, effort: float, runner: Runner) -> Job:
    return Job(options, seed, Sizing(effort, len(working_groups(fleet))), runner)


def plan_certified(
    fleet: Fleet, job: Job, previous: tuple[Fleet, Policy] | None, progress: Progress
) -> Policy:
    """Repair the previous policy if that is possible, and otherwise plan the whole fleet."""
    if previous and (repaired := repair(fleet, *previous, job, progress)):
        return repaired
    starts = [previous[1].routing] if previous else []
    # An option must never cost power, so the plan without it is always a candidate.
    variants = list(dict.fromkeys([Options(headroom=job.options.headroom), job.options]))
    policies, failure = [], None
    for index, variant in enumerate(variants):
        part = between(progress, index / len(variants), (index + 1) / len(variants))
        try:
            policies.append(_plan(fleet, replace(job, options=variant), starts, part))
        except PlanningError as error:
            failure = error
    if failure and not policies:
        raise failure
    return replace(min(policies, key=lambda policy: policy.power or 0.0), options=job.options)


def _plan(fleet: Fleet, job: Job, routings: list[Routing], progress: Progress) -> Policy:
    """`routings` are extra places for the search to start from."""
    progress(STAGE, 0.0)
    planned, groups = fleet.with_traffic(1 + job.options.headroom), working_groups(fleet)
    grouped = GroupedFleet(planned, groups)
    balanced_routing = grouped.routing(balanced_shares(grouped))
    require_reachable_objectives(grouped)
    routings = [balanced_routing, *routings, *m2_routing(planned)]

    def prepare(grouped: GroupedFleet) -> tuple[Search, list[Floats]]:
        known = [grouped.normalised(grouped.shares_of(routing) + 1e-12) for routing in routings]
        return Search(grouped, known[0], job), starting_shares(grouped, known, job.seed)

    search, starts = prepare(grouped)
    # Like servers may do better with different speeds or applications. The surrogate decides.
    if parts := split_pools(groups):
        candidates = [(search, starts), prepare(GroupedFleet(planned, parts))]
        (pooled_miss, pooled), (split_miss, split) = (
            each.optimiser().optima(its_starts)[0].rank for each, its_starts in candidates
        )
        if (split_miss * 1.1, split + WORTH_SPLITTING * abs(split)) < (pooled_miss, pooled):
            search, starts = candidates[1]
    draft = search.best_draft(starts, between(progress, 0, 0.3))
    return fingerprinted(fleet, certify(fleet, draft, job, progress, start=0.3))


def plan_equal_shares(fleet: Fleet, job: Job, progress: Progress) -> Policy:
    """The least certified speeds when each application is divided equally among its servers."""
    grouped = GroupedFleet(fleet.with_traffic(1 + job.options.headroom), working_groups(fleet))
    shares = grouped.equal_shares()
    utilisation = grouped.utilisation(shares)
    if utilisation.max() >= 1:
        raise PlanningError(f"Equal shares overload {grouped.servers[utilisation.argmax()].name}.")
    search = Search(grouped, shares, job)
    draft = search.draft(shares, search.optimiser().least_levels(shares), between(progress, 0, 0.1))
    policy = certify(fleet, draft, job, progress, start=0.1)
    return fingerprinted(fleet, replace(policy, method="equal-shares"))
