"""Tune the speeds finely, then test them on random numbers that nothing has seen."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lowgear.errors import PlanningError
from lowgear.fleet.model import Floats, Ints
from lowgear.planning.certified import sizing
from lowgear.planning.certified.search import PROVING, TUNING_SPEEDS, Job
from lowgear.planning.certified.sizing import PROOF, TUNING
from lowgear.planning.certified.speeds import FLAT
from lowgear.planning.certified.stations import BATCHES, Ladder, Stations
from lowgear.planning.certified.tuning import Draft, tune
from lowgear.planning.progress import Progress, between

CONFIDENCE = 0.95
# The chance that each attempt passes an objective that it should not. Together they make 5%,
# so trying again does not weaken the certificate.
RISKS = (0.035, 0.01, 0.003, 0.002)
ATTEMPT_ENDS = (0.0, 0.85, 0.95, 0.98, 1.0)  # on the progress bar


@dataclass
class Proof:
    """Settings, and what their test found at the planned traffic and at today's."""

    stations: Stations
    ladders: dict[int, Ladder]
    levels: Floats  # by group
    energy: Floats  # by group, per unit of work, at today's traffic
    late: Floats  # by slot, at the planned traffic
    estimate: Floats  # by slot, as are the rest, at whichever traffic gave the higher bound
    bound: Floats
    requests: Floats
    dispersion: Floats


def prove(draft: Draft, job: Job, progress: Progress) -> Proof:
    """Certify a draft's shares, or raise PlanningError."""
    stations, objectives = draft.stations, draft.stations.objectives
    if draft.excess > 2:
        raise PlanningError(_not_found(draft))
    dispersion = stations.estimate(draft.evidence(), draft.levels).dispersion
    shapes = [FLAT] * len(draft.levels)
    for group, curve in draft.curves.items():
        shapes[group] = curve.settings.shape
    late, estimate, bound, requests = np.zeros((4, len(dispersion)))
    levels, energy = draft.levels.copy(), draft.energy.copy()
    proof = Proof(stations, {}, levels, energy, late, estimate, bound, requests, dispersion)
    clusters, binding = objectives.clusters(stations.shares), objectives.binding(stations.shares)
    groups, closeness = stations.used, draft.late_shares
    for attempt, risk in enumerate(RISKS):
        part = between(progress, ATTEMPT_ENDS[attempt], ATTEMPT_ENDS[attempt + 1])
        demand = sizing.eased(proof.dispersion, closeness, draft.aims)
        tuning, testing = (
            job.sizing.requests(stage, stations, demand, proof.levels) * 1.5**attempt
            for stage in (TUNING, PROOF)
        )
        errors = [sizing.relative_error(stations, proof.dispersion, n) for n in (testing, tuning)]
        caution = 1 + attempt / 2
        aims = sizing.aims(stations, errors[0] * caution, errors[1] * caution, 1 - risk)
        if job.options.headroom:
            aims *= 0.99**attempt  # a miss at today's traffic is not one that tuning can see
        run = job.run(tuning, (TUNING_SPEEDS, attempt), "Tuning speeds", between(part, 0, 0.4))
        guesses = {group: proof.levels[group] for group in groups}
        tuned = tune(stations, guesses, shapes, aims, run, reach=0.0 if attempt else 0.5)
        proof.ladders |= tuned.ladders()
        proof.levels[groups] = tuned.levels[groups]

        slots = binding[np.isin(clusters[binding], clusters[groups])]
        _test(proof, groups, slots, testing, attempt, job, between(part, 0.4, 1))
        failed = slots[proof.bound[slots] > objectives.allowed[slots]]
        if not len(failed):
            return proof
        closeness = np.maximum(closeness, proof.late)
        closeness[failed] = 1.0
        groups = [group for group in groups if clusters[group] in clusters[failed]]
        flat_out = (proof.levels[groups] >= stations.grouped.max_speed[groups]).all()
        if flat_out and (proof.estimate[failed] > objectives.allowed[failed] * 1.1).any():
            break
    raise PlanningError(_not_certified(proof, failed))


def _test(
    proof: Proof,
    groups: list[int],
    slots: Ints,
    requests: Floats,
    attempt: int,
    job: Job,
    progress: Progress,
) -> None:
    stations, ladders = proof.stations, {group: [proof.ladders[group]] for group in groups}
    traffics = sorted({1.0, 1 / (1 + job.options.headroom)}, reverse=True)
    proof.bound[slots] = 0.0
    for index, traffic in enumerate(traffics):
        part = between(progress, index / len(traffics), (index + 1) / len(traffics))
        run = job.run(requests, (PROVING, attempt, index), "Certifying", part)
        results = stations.simulate(
            ladders, replace(run, traffic=traffic, fewest_laps=BATCHES // 2)
        )
        found = stations.estimate(results, proof.levels)
        bound = found.upper(1 - RISKS[attempt])
        higher = slots[bound[slots] >= proof.bound[slots]]
        proof.estimate[higher], proof.bound[higher] = found.value[higher], bound[higher]
        proof.requests[higher] = found.requests[higher]
        proof.energy[groups] = [results[group].energy_per_work[0] for group in groups]
        if traffic == 1:
            proof.late[slots] = found.value[slots]
            proof.dispersion[slots] = found.dispersion[slots]
    tops = proof.levels.copy()
    tops[groups] = [proof.ladders[group][-1] for group in groups]
    settling = stations.relaxation(tops)
    for group in groups:
        if requests[group] < sizing.SETTLED / 10 * settling[group]:
            raise PlanningError(_too_full(stations, group))


def _too_full(stations: Stations, group: int) -> str:
    grouped = stations.grouped
    utilisation = stations.loads[group] * grouped.count[group] / grouped.capacity[group]
    return (
        f"No plan was certified: {stations.objectives.name(group)} is {utilisation:.2%} busy at "
        "full speed, and its queue settles too slowly for a simulation to vouch for it. "
        "Add capacity."
    )


def _not_found(draft: Draft) -> str:
    objectives = draft.stations.objectives
    slot = int(np.argmax(draft.late_shares / objectives.allowed))
    return (
        f"No plan was found. In the best one tried, {objectives.name(slot)} has "
        f"{100 * draft.late_shares[slot]:.3g}% late requests at full speed, where "
        f"{100 * objectives.allowed[slot]:g}% may be (simulated). {_WAY_OUT}"
    )


def _not_certified(proof: Proof, failed: Ints) -> str:
    allowed = proof.stations.objectives.allowed
    slot = int(failed[np.argmax(proof.bound[failed] / allowed[failed])])
    close = proof.estimate[slot] <= allowed[slot]
    return (
        f"No plan was certified. In the best one found, {proof.stations.objectives.name(slot)} has "
        f"{100 * proof.estimate[slot]:.3g}% late in {proof.requests[slot]:,.0f} simulated "
        f"requests, with an upper bound of {100 * proof.bound[slot]:.3g}%, where "
        f"{100 * allowed[slot]:g}% may be. "
        + ("A longer run may settle it: raise --effort tenfold." if close else _WAY_OUT)
    )


_WAY_OUT = (
    "That does not prove that none exists. Add servers or speed for those requests, or allow a "
    "longer threshold or a larger violation."
)
