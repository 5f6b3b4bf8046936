"""Tune a draft's speeds finely, test them on new random numbers, and retry what fails.

The claim: for each objective, the chance that `prove` returns a plan that breaks it is at most 5%.
Retries do not weaken that, because the attempts divide the 5% among them. planning/acceptance.py
gives the argument, and three rules. This is how they are kept:

1. `_attempt` settles the speeds and the run length before it tests. The test's seed holds PROVING
   and the attempt's number, so no search, tuning or other attempt has met its requests.
2. The shares never change, so a server's speed affects only its own objective and those of its
   applications. An attempt tunes and tests whole components (`Objectives.components`), and what
   was found for the other components still stands.
3. `prove` makes at most one attempt for each of the RISKS that it is given.

All else here (targets, run lengths, giving up early) only makes a good plan likelier to pass, or
a bad one quicker to fail. A mistake in it costs power or time, and leaves the claim intact.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from lowgear.errors import PlanningError
from lowgear.fleet.model import Floats
from lowgear.planning.acceptance import ADVICE, FIRST_ATTEMPTS, RISKS, Finding, judge
from lowgear.planning.certified.job import PROVING, TUNING_SPEEDS, Job
from lowgear.planning.certified.sampling import sizing
from lowgear.planning.certified.sampling.estimates import estimate
from lowgear.planning.certified.sampling.trials import BATCHES, Ladder, simulate
from lowgear.planning.certified.tuning.tuner import Draft, tune
from lowgear.planning.objectives import Objectives
from lowgear.planning.progress import Progress, between
from lowgear.simulation.statistics import Shares

ATTEMPT_ENDS = (0.0, 0.85, 0.95, 0.98, 1.0)  # on the progress bar
LONGER_EACH_RETRY = 1.5
HOPELESS_DRAFT = 2.0  # times ε: no tuning will save a draft that is this late
HOPELESS_AT_FULL_SPEED = 1.1  # times ε
# Relaxation times. Runs are sized for ten times as many, but their budget may cut them short.
SHORTEST_TEST = sizing.SETTLED / 10


@dataclass(frozen=True)
class Attempt:
    """The speeds that one attempt gave to some groups, and what their test found."""

    tuned: Draft
    energy: Mapping[int, float]  # by group, per unit of work, at today's traffic
    findings: Mapping[int, Finding]  # by objective
    at_planned_traffic: Shares

    @property
    def failed(self) -> list[int]:
        return [objective for objective, found in self.findings.items() if not found.passed]


@dataclass(frozen=True)
class Proof:
    """A draft and its attempts. For each group and objective, the latest attempt on it counts."""

    draft: Draft
    attempts: tuple[Attempt, ...] = ()

    @property
    def ladders(self) -> dict[int, Ladder]:
        return {g: ladder for a in self.attempts for g, ladder in a.tuned.ladders.items()}

    @property
    def findings(self) -> dict[int, Finding]:
        return {index: found for a in self.attempts for index, found in a.findings.items()}

    @property
    def levels(self) -> Floats:
        return _latest(self.draft.levels, ((a.tuned.curves, a.tuned.levels) for a in self.attempts))

    @property
    def energy(self) -> Floats:
        return _latest(self.draft.energy, ((a.energy, a.energy) for a in self.attempts))

    @property
    def late_shares(self) -> Floats:
        """By objective, at the planned traffic."""
        tests = ((a.findings, a.at_planned_traffic.value) for a in self.attempts)
        return _latest(np.zeros_like(self.draft.targets), tests)

    @property
    def dispersion(self) -> Floats:
        tests = ((a.findings, a.at_planned_traffic.dispersion) for a in self.attempts)
        return _latest(self.draft.dispersion, tests)


def prove(draft: Draft, job: Job, progress: Progress, attempts: range = FIRST_ATTEMPTS) -> Proof:
    """A proof in which every objective's latest finding has passed. Else raises PlanningError."""
    allocation, objectives = draft.allocation, draft.allocation.objectives
    if draft.excess > HOPELESS_DRAFT:
        raise PlanningError(not_found(objectives, draft.late_shares))
    components = objectives.components(allocation.shares)
    proof, groups, worst_seen = Proof(draft), allocation.used, draft.late_shares
    for retries, number in enumerate(attempts):
        part = between(progress, ATTEMPT_ENDS[retries], ATTEMPT_ENDS[retries + 1])
        attempt = _attempt(proof, number, groups, worst_seen, job, part)
        proof = Proof(draft, (*proof.attempts, attempt))
        if not (failed := attempt.failed):
            return proof
        groups = [group for group in groups if components[group] in components[failed]]
        worst_seen = np.maximum(worst_seen, proof.late_shares)
        worst_seen[failed] = 1.0  # so that its next run has full precision
        late = max(attempt.findings[i].estimate / objectives.allowed[i] for i in failed)
        at_full_speed = (proof.levels[groups] >= allocation.grouped.max_speed[groups]).all()
        if at_full_speed and late > HOPELESS_AT_FULL_SPEED:
            break
    worst = max(failed, key=lambda index: attempt.findings[index].bound / objectives.allowed[index])
    raise PlanningError(attempt.findings[worst].refusal(objectives.name(worst)))


def _attempt(
    proof: Proof, number: int, groups: list[int], worst_seen: Floats, job: Job, progress: Progress
) -> Attempt:
    """Tune and test these groups. Each retry runs longer, and aims further below ε."""
    draft, allocation, retries = proof.draft, proof.draft.allocation, len(proof.attempts)
    levels, dispersion = proof.levels, proof.dispersion
    needed = sizing.discounted(dispersion, worst_seen, draft.targets)
    tuning_requests, test_requests = (
        job.sizing.requests(stage, allocation, needed, levels) * LONGER_EACH_RETRY**retries
        for stage in (sizing.TUNING, sizing.PROOF)
    )
    test_error, tuning_error = (
        sizing.relative_error(allocation, dispersion, requests) * (1 + retries**2 / 4)
        for requests in (test_requests, tuning_requests)
    )
    targets = sizing.targets(allocation, test_error, tuning_error, 1 - RISKS[number])
    if job.options.headroom:
        targets *= 0.99**retries  # tuning runs at the planned traffic, and cannot see today's miss
    run = job.run(
        tuning_requests, (TUNING_SPEEDS, number), between(progress, 0, 0.4, "Tuning speeds")
    )
    shapes = {group: draft.curves[group].settings.shape for group in groups}
    tuned = tune(allocation, levels, shapes, targets, run, reach=0.0 if retries else 0.5)
    return _test(tuned, test_requests, number, job, between(progress, 0.4, 1, "Certifying"))


def _test(tuned: Draft, requests: Floats, number: int, job: Job, progress: Progress) -> Attempt:
    """Simulate the tuned groups at the planned traffic and, with headroom, at today's too."""
    allocation, objectives = tuned.allocation, tuned.allocation.objectives
    _require_steady_state(tuned, requests)
    ladders = {group: [ladder] for group, ladder in tuned.ladders.items()}
    traffics, scenarios = job.traffics, []
    for index, traffic in enumerate(traffics):
        part = between(progress, index / len(traffics), (index + 1) / len(traffics))
        run = job.run(requests, (PROVING, number, index), part)
        results = simulate(
            allocation, ladders, replace(run, traffic=traffic, fewest_laps=BATCHES // 2)
        )
        scenarios.append(estimate(allocation, results, tuned.levels))
    findings = judge(scenarios, objectives.allowed, number)
    components = objectives.components(allocation.shares)
    in_force = objectives.in_force(allocation.shares)
    affected = in_force[np.isin(components[in_force], components[list(ladders)])]
    return Attempt(
        tuned,
        energy={group: result.energy_per_work[0] for group, result in results.items()},
        findings={objective: findings[objective] for objective in affected.tolist()},
        at_planned_traffic=scenarios[0],
    )


def _require_steady_state(tuned: Draft, requests: Floats) -> None:
    """Refuse a test that is too short for its batches to be independent, as the bound assumes."""
    allocation, top_speeds = tuned.allocation, tuned.levels.copy()
    top_speeds[list(tuned.ladders)] = [ladder[-1] for ladder in tuned.ladders.values()]
    too_short = requests < SHORTEST_TEST * allocation.relaxation.requests(top_speeds)
    for group in tuned.ladders:
        if too_short[group]:
            name = allocation.objectives.name(group)
            raise PlanningError(too_full(name, allocation.utilisation[group]))


def too_full(name: str, utilisation: float) -> str:
    return (
        f"No plan was certified: {name} is {utilisation:.2%} busy at full speed, and its queue "
        "settles too slowly for a simulation to vouch for it. Add capacity."
    )


def _latest(
    start: Floats, updates: Iterable[tuple[Iterable[int], Floats | Mapping[int, float]]]
) -> Floats:
    """A copy of `start`, with each update's values at that update's indexes."""
    result = start.copy()
    for indexes, values in updates:
        result[list(indexes)] = [values[index] for index in indexes]
    return result


def not_found(objectives: Objectives, late_shares: Floats) -> str:
    worst = int(np.argmax(late_shares / objectives.allowed))
    return (
        f"No plan was found. In the best one tried, {objectives.name(worst)} has "
        f"{100 * late_shares[worst]:.3g}% late requests at full speed, where "
        f"{100 * objectives.allowed[worst]:g}% may be (simulated). {ADVICE}"
    )
