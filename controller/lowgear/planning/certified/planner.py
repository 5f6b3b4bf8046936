"""From a fleet to a certified policy with random shares."""

from __future__ import annotations

from dataclasses import dataclass, replace

from lowgear.errors import PlanningError
from lowgear.fleet.model import Fleet
from lowgear.fleet.policy import Options, Policy
from lowgear.planning.acceptance import LAST_ATTEMPTS
from lowgear.planning.balance import balanced_shares
from lowgear.planning.certified.certification.policy import certify, fingerprinted
from lowgear.planning.certified.job import WORTH_AN_OPTION, Job
from lowgear.planning.certified.repair import repair
from lowgear.planning.certified.sampling.sizing import Sizing
from lowgear.planning.certified.search.layouts import Layout, Scout, key_of
from lowgear.planning.certified.search.rounds import STAGE, Search
from lowgear.planning.certified.search.starts import m2_routing
from lowgear.planning.certified.search.surrogate import Surrogate
from lowgear.planning.certified.tuning.tuner import Draft
from lowgear.planning.feasibility import require_reachable_objectives
from lowgear.planning.groups import GroupedFleet, Routing, working_groups
from lowgear.planning.objectives import Objectives
from lowgear.planning.progress import Progress, between
from lowgear.planning.runners import Runner

SEARCHED = 0.3  # on the progress bar
MOST_SHORTLISTS = 3


@dataclass(frozen=True)
class Candidate:
    job: Job
    draft: Draft

    def rank(self, premium: float = 0.0) -> tuple[float, float]:
        """`premium` is added to it, as a share of its power above idle."""
        draft = self.draft
        return max(draft.excess, 1.0), draft.power + premium * abs(draft.power) + draft.awake_power


def job_for(fleet: Fleet, options: Options, seed: int, effort: float, runner: Runner) -> Job:
    return Job(options, seed, Sizing(effort, len(working_groups(fleet))), runner)


def planned_fleet(fleet: Fleet, job: Job) -> Fleet:
    """With the traffic to plan for. Raises InfeasibleError where no plan can exist."""
    planned = fleet.with_traffic(1 + job.options.headroom)
    grouped = GroupedFleet(planned, working_groups(fleet))
    balanced_shares(grouped)
    require_reachable_objectives(grouped)
    return planned


def plan_certified(
    fleet: Fleet, job: Job, previous: tuple[Fleet, Policy] | None, progress: Progress
) -> Policy:
    """Repair the previous policy if that is possible, and otherwise plan the whole fleet."""
    if previous and (repaired := repair(fleet, *previous, job, progress)):
        return repaired
    progress(STAGE, 0.0)
    planned = planned_fleet(fleet, job)
    routings = [*([previous[1].routing] if previous else []), *m2_routing(planned)]
    plain = replace(job, options=Options(headroom=job.options.headroom))
    best, *others = _candidates(planned, plain, job, routings, between(progress, 0, SEARCHED))
    try:
        policy = certify(fleet, best.draft, best.job, progress, SEARCHED)
    except PlanningError:
        ending = between(progress, 1, 1)
        scout = Scout(planned, working_groups(fleet), routings, plain)
        if scout.has_choices:  # it may have left too few servers
            others.append(_search(scout.whole(), plain, ending))
        if not others:
            raise
        safer = min(reversed(others), key=lambda candidate: candidate.rank()[0])
        policy = certify(fleet, safer.draft, safer.job, ending, 0.0, LAST_ATTEMPTS)
    return fingerprinted(fleet, replace(policy, options=job.options))


def _candidates(
    planned: Fleet, plain: Job, asked: Job, routings: list[Routing], progress: Progress
) -> list[Candidate]:
    """One with the options and one without, best first. An option must never cost power."""
    jobs = [plain] if asked == plain else [plain, asked]
    candidates, failure = [], None
    for index, job in enumerate(jobs):
        scout = Scout(planned, working_groups(planned), routings, job)
        part = between(progress, index / len(jobs), (index + 1) / len(jobs))
        try:
            candidates.append(_best_layout(scout, job, part))
        except PlanningError as error:
            failure = error
    if failure and not candidates:
        raise failure
    return sorted(candidates, key=lambda c: c.rank(0.0 if c.job == plain else WORTH_AN_OPTION))


def _best_layout(scout: Scout, job: Job, progress: Progress) -> Candidate:
    """Each search corrects the surrogate, which may then prefer another layout."""
    tried: dict[object, Candidate] = {}
    for _ in range(MOST_SHORTLISTS if scout.has_choices else 1):
        fresh = {key_of(layout.grouped.groups): layout for layout in scout.shortlist()}
        if fresh.keys() <= tried.keys():
            break
        for key, layout in fresh.items():
            if key not in tried:
                done = (1 - 0.5 ** len(tried), 1 - 0.5 ** (len(tried) + 1))
                part = between(progress, *done) if scout.has_choices else progress
                tried[key] = _search(layout, job, part)
                scout.learn(layout.surrogate)
    best = min(tried.values(), key=Candidate.rank)
    if best.draft.excess > 1 and scout.has_choices:
        whole = _search(scout.whole(), job, between(progress, 1, 1))
        return min(best, whole, key=Candidate.rank)
    return best


def _search(layout: Layout, job: Job, progress: Progress) -> Candidate:
    search = Search(layout.surrogate, layout.balanced, job)
    return Candidate(job, search.best_draft(layout.starts, progress))


def plan_equal_shares(fleet: Fleet, job: Job, progress: Progress) -> Policy:
    """The least certified speeds when each application is divided equally among its servers."""
    grouped = GroupedFleet(fleet.with_traffic(1 + job.options.headroom), working_groups(fleet))
    shares = grouped.equal_shares()
    utilisation = grouped.utilisation(shares)
    if utilisation.max() >= 1:
        raise PlanningError(f"Equal shares overload {grouped.servers[utilisation.argmax()].name}.")
    search = Search(Surrogate(Objectives(grouped), job.options.smooth), shares, job)
    draft = search.draft(shares, search.optimiser().least_levels(shares), between(progress, 0, 0.1))
    policy = certify(fleet, draft, job, progress, start=0.1)
    return fingerprinted(fleet, replace(policy, method="equal-shares"))
