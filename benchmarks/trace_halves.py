"""A plan made on the first half of a real trace meets the second half.

It needs the public data: see support/azure.py. The reference simulator, which shares no code
with the planner's, does the judging.
"""

import sys
from dataclasses import replace

from benchmarks.support import azure
from benchmarks.support.reference import judge
from benchmarks.support.results import Row, report
from lowgear import plan

HEADROOMS = (0, 0.05, 0.1, 0.2)
ENOUGH = 0.05  # the guide to `fit` says that this much covers the other half
REQUESTS = 2e6


def half_of(fleet, index):
    [application] = fleet.applications
    trace = application.traffic
    period = trace.period / 2
    rows = trace.times // period == index
    half = replace(trace, times=trace.times[rows] % period, works=trace.works[rows], period=period)
    return replace(fleet, applications=(replace(application, traffic=half),))


def worst_late_share(fleet, policy):
    return max(share for share, _, _ in judge(fleet, policy, REQUESTS).late.values())


def experiment(title, past, future):
    """Every plan must hold on its own half, and on the other if it has enough headroom."""
    print(f"{title}: load {past.applications[0].load:.2f}, then {future.applications[0].load:.2f}")
    allowed = past.slo.violation
    for headroom in HEADROOMS:
        policy = plan(past, headroom=headroom)
        own, other = (worst_late_share(fleet, policy) for fleet in (past, future))
        covered = headroom >= ENOUGH
        yield Row(
            f"{title}, {headroom:.0%} headroom",
            f"{policy.power:.0f} W; late {own:.2%} in its own half, {other:.2%} in the other",
            f"{allowed:.0%} in {'both' if covered else 'its own'}",
            own <= allowed and (other <= allowed or not covered),
        )


if __name__ == "__main__":
    if not azure.TRACES.is_dir():
        sys.exit(azure.MISSING)
    whole = azure.chat_fleet("conv", servers=4)
    first, second = half_of(whole, 0), half_of(whole, 1)
    forwards = experiment("Planned on the first half", first, second)
    report([*forwards, *experiment("Planned on the second half", second, first)])
