"""From a fleet to a certified policy for least requests."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lowgear.fleet.model import Fleet, Floats, longest_period
from lowgear.fleet.policy import Check, Policy
from lowgear.planning.acceptance import checks_of
from lowgear.planning.certified.certification import stress
from lowgear.planning.certified.certification.policy import certified_policy, fingerprinted
from lowgear.planning.certified.job import STRESSING, Job
from lowgear.planning.certified.planner import planned_fleet
from lowgear.planning.certified.sampling.trials import Ladder
from lowgear.planning.clusters import clusters_of
from lowgear.planning.pooled.proof import PoolProof, prove
from lowgear.planning.pooled.sampling import (
    SEARCH,
    Sampling,
    requests_for,
    simulate,
    simulate_windows,
)
from lowgear.planning.pooled.search import STAGE, PoolSearch
from lowgear.planning.progress import Progress, between

SEARCHED, PROVEN = 0.45, 0.95  # on the progress bar


def plan_pooled(fleet: Fleet, job: Job, progress: Progress) -> Policy:
    progress(STAGE, 0.0)
    job = replace(job, options=replace(job.options, smooth=False))  # there is no draw to even out
    planned = planned_fleet(fleet, job)
    clusters, window = list(clusters_of(planned)), stress.window_length(planned)
    proofs, limits = [], []
    checks: list[Check] = []
    for index, cluster in enumerate(clusters):
        part = between(progress, index / len(clusters), (index + 1) / len(clusters))
        draft = PoolSearch(cluster, job, between(part, 0, SEARCHED)).best()
        proofs.append(proof := prove(draft, job, between(part, SEARCHED, PROVEN)))
        part("Measuring headroom", PROVEN)
        limits.append(_traffic_limit(proof, job))
        worst = _worst_windows(proof, job, window) if window else {}
        checks += checks_of(proof.planned.objectives, proof.findings, worst)
        part("Measuring headroom", 1.0)

    routing: dict[str, Mapping[str, float]] = {}
    ladders: dict[str, Ladder] = {}
    weights = {}
    for proof in proofs:
        setting, grouped = proof.today.setting, proof.today.setting.grouped
        routing |= grouped.routing(proof.today.shares)
        for name, row in grouped.routing(setting.weights * grouped.count[grouped.group]).items():
            weights[name] = {server: round(weight) for server, weight in row.items()}
        for group, ladder in zip(grouped.groups, setting.ladders, strict=True):
            ladders |= {server.name: ladder for server in group}
    policy = certified_policy(
        fleet,
        job,
        routing={application.name: routing[application.name] for application in fleet.applications},
        ladders=ladders,
        above_idle=sum(proof.today.above_idle for proof in proofs),
        traffic_limit=min(limits),
        checks=checks,
    )
    return fingerprinted(
        fleet, replace(policy, weights={name: weights[name] for name in policy.routing})
    )


def _short_run(proof: PoolProof, job: Job) -> Sampling:
    return Sampling(
        job, requests_for(SEARCH, job, proof.planned.design, proof.planned), (STRESSING,)
    )


def _traffic_limit(proof: PoolProof, job: Job) -> float:
    """The factor on the planned traffic at which the first objective is expected to break."""
    tested, sampling = proof.planned, _short_run(proof, job)

    def simulated(traffic: float) -> Floats:
        return simulate(tested.design, replace(sampling, traffic=traffic)).late.value

    saturated = 1 / float(tested.pools.utilisation.max())
    return stress.breaking_point(simulated, tested.late.value, tested.objectives.allowed, saturated)


def _worst_windows(proof: PoolProof, job: Job, window: float) -> dict[int, float]:
    """By objective: the highest late share among windows that long. Empty without a trace."""
    design = proof.planned.design
    if not longest_period(design.fleet.applications):
        return {}
    late, done = simulate_windows(design, _short_run(proof, job), window).by_objective
    return dict(enumerate((late / np.maximum(done, 1)).max(axis=1).tolist()))
