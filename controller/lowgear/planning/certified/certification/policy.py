"""The policy that a proof stands for, with its certificate."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from lowgear.fleet.fingerprint import fingerprint, power_fingerprint
from lowgear.fleet.model import Fleet, Trace
from lowgear.fleet.policy import Certificate, Check, Policy
from lowgear.planning.acceptance import CONFIDENCE, FIRST_ATTEMPTS, checks_of
from lowgear.planning.certified.certification import stress
from lowgear.planning.certified.certification.proof import prove
from lowgear.planning.certified.job import STRESSING, Job
from lowgear.planning.certified.sampling.sizing import SEARCH
from lowgear.planning.certified.sampling.trials import Ladder
from lowgear.planning.certified.tuning.tuner import Draft
from lowgear.planning.groups import Routing
from lowgear.planning.power import has_exact_power
from lowgear.planning.progress import Progress, between


def certify(
    fleet: Fleet,
    draft: Draft,
    job: Job,
    progress: Progress,
    start: float,
    attempts: range = FIRST_ATTEMPTS,
) -> Policy:
    """Prove a draft, with `fleet`'s other servers unused. The policy is not yet `fingerprinted`.

    `start` is how much of `progress` the search has used.
    """
    proof = prove(draft, job, between(progress, start, 0.95), attempts)
    allocation, grouped, headroom = draft.allocation, draft.allocation.grouped, job.options.headroom
    requests = job.sizing.requests(SEARCH, allocation, proof.dispersion, proof.levels)
    run = job.run(requests, (STRESSING,), between(progress, 0.95, 1, "Measuring headroom"))
    window = stress.window_length(grouped.fleet)
    worst = stress.worst_windows(proof, run, window) if window else {}
    policy = certified_policy(
        fleet,
        job,
        routing=grouped.routing(allocation.shares),
        ladders={s.name: ladder for g, ladder in proof.ladders.items() for s in grouped.groups[g]},
        above_idle=float(proof.energy @ (allocation.loads * grouped.count)) / (1 + headroom),
        traffic_limit=stress.traffic_limit(proof, run),
        checks=checks_of(allocation.objectives, proof.findings, worst),
    )
    return replace(policy, sequences=allocation.sequences.names if allocation.sequences else {})


def certified_policy(
    fleet: Fleet,
    job: Job,
    *,
    routing: Routing,
    ladders: dict[str, Ladder],
    above_idle: float,
    traffic_limit: float,
    checks: Collection[Check],
) -> Policy:
    """`ladders` names the servers in use. `traffic_limit` is a factor on the planned traffic."""
    headroom = job.options.headroom
    resting = (s.idle_power if s.name in ladders else s.unused_power for s in fleet.servers)
    return Policy(
        method="certified",
        power=sum(resting) + above_idle,
        routing=routing,
        speeds={s.name: ladders.get(s.name, (s.speed.min,))[-1] for s in fleet.servers},
        ladders={name: ladder for name, ladder in ladders.items() if len(ladder) > 1},
        asleep=tuple(s.name for s in fleet.servers if s.sleep and s.name not in ladders),
        slo=fleet.slo,
        headroom=round(traffic_limit * (1 + headroom) - 1, 4),
        certificate=Certificate(
            fingerprint="",
            confidence=CONFIDENCE,
            checks=tuple(checks),
            headroom=headroom,
            traces=tuple(a.name for a in fleet.applications if isinstance(a.traffic, Trace)),
            window=stress.window_length(fleet),
        ),
        options=job.options,
    )


def fingerprinted(fleet: Fleet, policy: Policy) -> Policy:
    """With its certificate tied to this fleet and to these shares and speeds."""
    assert policy.certificate is not None
    exact = has_exact_power(fleet, policy)
    certificate = replace(
        policy.certificate,
        fingerprint=fingerprint(fleet, policy),
        power_fingerprint=None if exact else power_fingerprint(fleet, policy),
    )
    return replace(policy, certificate=certificate)
