"""Tune a design finely, test it on new random numbers, and retry if it fails.

planning/acceptance.py gives the claim, and three rules. This is how they are kept:

1. `prove` settles the design and the run length before each test. The test's seed holds PROVING
   and the attempt's number, so no search, tuning or other attempt has met its requests.
2. Any server here may affect any other, so every attempt tests every objective.
3. There is one attempt for each of RISKS, at most.

A late share can jump at one speed, as when many requests have the same size. Tuning then keeps
stepping back over the edge, so in the last attempts it only raises speeds.

All else here only makes a good plan likelier to pass, or a bad one quicker to fail.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import islice

from lowgear.errors import PlanningError
from lowgear.planning.acceptance import FIRST_ATTEMPTS, LAST_ATTEMPTS, RISKS, Finding, judge
from lowgear.planning.certified.certification.proof import (
    ATTEMPT_ENDS,
    HOPELESS_DRAFT,
    LONGER_EACH_RETRY,
    SHORTEST_TEST,
    not_found,
    too_full,
)
from lowgear.planning.certified.job import PROVING, TUNING_SPEEDS, Job
from lowgear.planning.certified.sampling.sizing import require_precision
from lowgear.planning.certified.sampling.trials import BATCHES
from lowgear.planning.pooled.design import FIRST_SLOPE, Design
from lowgear.planning.pooled.reading import Reading
from lowgear.planning.pooled.sampling import (
    PROOF,
    Sampling,
    requests_for,
    simulate,
    total_rate,
)
from lowgear.planning.pooled.tuning import LARGEST_STEP, Probe, aim_for, probes
from lowgear.planning.progress import Progress, between

TUNING_RUNS = (1 / 8, 1 / 4, 1 / 2)  # their lengths, as parts of the test's; the last may repeat
MOST_TUNING_RUNS = 7
FEWEST_LAPS = BATCHES // 2


@dataclass(frozen=True)
class PoolProof:
    planned: Reading  # of the test at the planned traffic
    today: Reading  # the same, unless there is headroom
    findings: dict[int, Finding]  # by objective


def prove(draft: Probe, job: Job, progress: Progress) -> PoolProof:
    """A proof in which every objective has passed. Else raises PlanningError."""
    latest, design = draft.reading, draft.best_guess
    _require_hope(draft)
    for retries, number in (*enumerate(FIRST_ATTEMPTS), *enumerate(LAST_ATTEMPTS)):
        part = between(progress, ATTEMPT_ENDS[retries], ATTEMPT_ENDS[retries + 1])
        if safer := number in LAST_ATTEMPTS:
            if all(each.at_full_speed for each in design.parts):
                break
            part = between(progress, 1, 1)
            design = design.with_parts([replace(each, slope=FIRST_SLOPE) for each in design.parts])
        requests = requests_for(PROOF, job, design, latest) * LONGER_EACH_RETRY**retries
        require_precision(latest.objectives, latest.in_force, latest.errors(requests), requests)
        tuned = _tuned(design, requests, number, job, between(part, 0, 0.5, "Tuning speeds"))
        _require_hope(tuned)
        design = tuned.next_design(largest_fall=0.0) if safer else tuned.best_guess
        proof = _test(design, requests, number, job, between(part, 0.5, 1, "Certifying"))
        latest = proof.planned
        if not (failed := {i: found for i, found in proof.findings.items() if not found.passed}):
            return proof
    worst = max(failed, key=lambda index: failed[index].bound / failed[index].allowed)
    raise PlanningError(failed[worst].refusal(latest.objectives.name(worst)))


def _tuned(design: Design, requests: float, number: int, job: Job, progress: Progress) -> Probe:
    """Each retry aims further below ε."""
    last = len(TUNING_RUNS) - 1

    def sampling(run: int) -> Sampling:
        progress("", min(run / len(TUNING_RUNS), 1))
        length, purpose = requests * TUNING_RUNS[min(run, last)], (TUNING_SPEEDS, number)
        return Sampling(job, length, purpose, fewest_laps=round(FEWEST_LAPS * length / requests))

    # Tuning runs at the planned traffic, and cannot see a miss at today's.
    lower = (0.97 if job.options.headroom else 0.99) ** number
    aim = aim_for(requests, requests * TUNING_RUNS[last], RISKS[number], 1 + number / 2)
    fall = 0.0 if number in LAST_ATTEMPTS else LARGEST_STEP
    tried = probes(design, sampling, lambda seen: lower * aim(seen), grow=True, largest_fall=fall)
    seen = []
    for run, probe in enumerate(islice(tried, MOST_TUNING_RUNS)):
        seen.append(probe)
        if run >= last and not probe.miss:
            break
    # A frequency step too few is followed by several too many, and the runs may end just there.
    has_steps = any(part.servers[0].speed.steps for part in design.parts)
    if has_steps and not number and any(each.miss for each in seen):
        return min(reversed(seen), key=lambda each: each.rank)
    return seen[-1]


def _test(design: Design, requests: float, number: int, job: Job, progress: Progress) -> PoolProof:
    """At the planned traffic and, with headroom, at today's too."""
    readings = []
    for index, traffic in enumerate(job.traffics):
        part = between(progress, index / len(job.traffics), (index + 1) / len(job.traffics))
        sampling = Sampling(job, requests, (PROVING, number, index), part, traffic, FEWEST_LAPS)
        readings.append(simulate(design, sampling))
    planned = readings[0]
    _require_steady_state(planned, requests)
    findings = judge([reading.late for reading in readings], planned.objectives.allowed, number)
    return PoolProof(planned, readings[-1], {i: findings[i] for i in planned.in_force.tolist()})


def _require_hope(probe: Probe) -> None:
    objectives, late = probe.reading.objectives, probe.reading.late
    if probe.stuck and (late.lower(0.99) > HOPELESS_DRAFT * objectives.allowed).any():
        raise PlanningError(not_found(objectives, late.value))


def _require_steady_state(reading: Reading, requests: float) -> None:
    """Refuse a test that was too short for its batches to be independent, as the bound assumes."""
    pools, objectives = reading.pools, reading.objectives
    if requests < SHORTEST_TEST * pools.relaxation_time() * total_rate(reading.design):
        fullest = int(pools.draining().argmax())
        name = objectives.name(len(objectives.grouped.groups) + fullest)
        raise PlanningError(too_full(f"the pool of {name}", pools.utilisation[fullest]))
