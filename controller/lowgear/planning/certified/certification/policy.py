"""The policy that a proof stands for, with its certificate."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from lowgear.fleet.fingerprint import fingerprint, power_fingerprint
from lowgear.fleet.model import Fleet, Trace
from lowgear.fleet.policy import Certificate, Check, Policy
from lowgear.planning.acceptance import CONFIDENCE
from lowgear.planning.certified.certification import stress
from lowgear.planning.certified.certification.proof import Proof, prove
from lowgear.planning.certified.job import STRESSING, Job
from lowgear.planning.certified.sampling.sizing import SEARCH
from lowgear.planning.certified.tuning.tuner import Draft
from lowgear.planning.progress import Progress, between


def certify(fleet: Fleet, draft: Draft, job: Job, progress: Progress, start: float) -> Policy:
    """Prove a draft, with `fleet`'s other servers idle. The policy is not yet `fingerprinted`.

    `start` is how much of `progress` the search has used.
    """
    proof = prove(draft, job, between(progress, start, 0.95))
    allocation, grouped, headroom = draft.allocation, draft.allocation.grouped, job.options.headroom
    requests = job.sizing.requests(SEARCH, allocation, proof.dispersion, proof.levels)
    run = job.run(requests, (STRESSING,), between(progress, 0.95, 1, "Measuring headroom"))
    window = stress.window_length(grouped.fleet)
    worst = stress.worst_windows(proof, run, window) if window else {}
    ladders = {s.name: ladder for g, ladder in proof.ladders.items() for s in grouped.groups[g]}
    above_idle = proof.energy @ (allocation.loads * grouped.count) / (1 + headroom)
    return Policy(
        method="certified",
        power=sum(server.idle_power for server in fleet.servers) + float(above_idle),
        routing=grouped.routing(allocation.shares),
        speeds={s.name: ladders.get(s.name, (s.speed.min,))[-1] for s in fleet.servers},
        ladders={name: ladder for name, ladder in ladders.items() if len(ladder) > 1},
        sequences=allocation.sequences.names if allocation.sequences else {},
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


def fingerprinted(fleet: Fleet, policy: Policy) -> Policy:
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
    grouped, objectives = proof.draft.allocation.grouped, proof.draft.allocation.objectives
    names = [tuple(server.name for server in group) for group in grouped.groups]
    names += [(application.name,) for application in grouped.fleet.applications]
    return tuple(
        Check(
            kind="server" if objective < len(grouped.groups) else "application",
            names=names[objective],
            threshold=slo.threshold,
            violation=slo.violation,
            estimate=float(found.estimate),
            bound=float(found.bound),
            requests=round(found.requests),
            worst_window=worst_windows.get(objective),
        )
        for objective, found in proof.findings.items()
        if (slo := objectives.slos[objective])
    )
