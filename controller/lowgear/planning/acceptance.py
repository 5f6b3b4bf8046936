"""The statistical test behind every certificate, whichever planner made the plan.

The claim, for each objective on its own: the chance that a plan is certified although its true
late share is above ε is at most 5%. "True" means in the simulated model, and the chance is over
the test's random numbers.

Attempt k passes an objective if a one-sided upper bound on its late share, at confidence
1 − RISKS[k], is at most ε. Retries do not weaken the claim, if the planner keeps three rules:

1. It fixes the plan and the length of the run before the test, and then draws random numbers that
   nothing has used. Whatever it learnt from earlier attempts, attempt k then passes a broken
   objective with a chance of at most RISKS[k].
2. When it changes a server, it tests again every objective that the server affects. The last
   result for each objective is then about the plan that is returned.
3. It uses each of RISKS at most once, however many plans it tries.

A broken objective is certified only if some attempt passed it wrongly, and by the union bound
that has a chance of at most the sum of RISKS, which is 5%. This is known as alpha spending.

The bounds rest on batch means, so they are approximate, and need runs far longer than a queue's
relaxation time; see simulation/statistics.py. A planner with several candidates must choose among
them before the test: to certify two and keep the cheaper would take the risk twice.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from lowgear.fleet.model import Floats
from lowgear.fleet.policy import Check
from lowgear.planning.objectives import Objectives
from lowgear.simulation.statistics import Shares

CONFIDENCE = 0.95
# Most plans pass at once, so the first attempt gets most.
RISKS = (0.035, 0.01, 0.002, 0.0007, 0.0005, 0.0003, 0.0008, 0.0005, 0.0002)
FIRST_ATTEMPTS, LAST_ATTEMPTS = range(4), range(4, 6)  # the last are kept for a safer plan
REPAIR_ATTEMPTS = range(6, 9)  # if a repair fails them, the whole plan has the others still
ADVICE = (
    "That does not prove that none exists. Add servers or speed for those requests, or allow a "
    "longer threshold or a larger violation."
)


@dataclass(frozen=True)
class Finding:
    """What one attempt found out about one objective's late share."""

    estimate: float
    bound: float
    requests: float
    allowed: float

    @property
    def passed(self) -> bool:
        return self.bound <= self.allowed

    def refusal(self, name: str) -> str:
        """The message for when this objective has failed its last attempt."""
        close = self.estimate <= self.allowed
        return (
            f"No plan was certified. In the best one found, {name} has "
            f"{100 * self.estimate:.3g}% late in {self.requests:,.0f} simulated requests, with an "
            f"upper bound of {100 * self.bound:.3g}%, where {100 * self.allowed:g}% may be. "
            + ("A longer run may settle it: raise --effort tenfold." if close else ADVICE)
        )


def judge(scenarios: Sequence[Shares], allowed: Floats, attempt: int) -> list[Finding]:
    """Each objective's finding in the scenario, such as a level of traffic, with its highest bound.

    An objective so passes only if it passes in every scenario. More scenarios add no risk: if it
    is broken in one of them, that very one must pass it wrongly.
    """
    findings = [
        map(Finding, found.value, found.upper(1 - RISKS[attempt]), found.requests, allowed)
        for found in reversed(scenarios)  # of equal bounds, report the last scenario's
    ]
    return [
        max(own, key=lambda finding: (not finding.passed, finding.bound))
        for own in zip(*findings, strict=True)
    ]


def checks_of(
    objectives: Objectives, findings: Mapping[int, Finding], worst_windows: Mapping[int, float]
) -> tuple[Check, ...]:
    """The findings as a certificate states them. Both mappings are by objective."""
    grouped = objectives.grouped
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
        for objective, found in findings.items()
        if (slo := objectives.slos[objective])
    )
