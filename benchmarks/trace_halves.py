"""A plan made on the first half of a real trace meets the second half.

It needs the public data: LOWGEAR_SHARED, or ../shared beside the checkout. The reference
simulator, which shares no code with the planner's, does the judging.
"""

import os
from dataclasses import replace
from pathlib import Path

from benchmarks.support.reference import judge
from benchmarks.support.results import Row, report
from lowgear import load_fleet, plan
from lowgear.cli.output import percent, print_table

HEADROOMS = (0, 0.05, 0.1, 0.15, 0.2, 0.3)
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
    """Print what each headroom does, and return the row for the least that is enough."""
    lines, enough = [], []
    for headroom in HEADROOMS:
        policy = plan(past, headroom=headroom)
        own, other = (worst_late_share(fleet, policy) for fleet in (past, future))
        lines.append([percent(headroom), f"{policy.power:.0f} W", percent(own), percent(other)])
        if other <= past.slo.violation:
            enough.append(percent(headroom))
    print(f"{title}: load {past.applications[0].load:.2f}, then {future.applications[0].load:.2f}")
    print_table([">Headroom", ">Power", ">Late, own half", ">Late, other half"], lines)
    measured = f"{enough[0]} headroom" if enough else "no headroom was enough"
    return Row(title, measured, "some headroom covers it", bool(enough))


if __name__ == "__main__":
    shared = Path(os.environ.get("LOWGEAR_SHARED", Path(__file__).parents[2] / "shared"))
    if not (shared / "data").is_dir():
        print(f"Skipped: no public data at {shared / 'data'}")
    else:
        whole = load_fleet(shared / "fleets" / "chat.yaml")
        first, second = half_of(whole, 0), half_of(whole, 1)
        report(
            [
                experiment("Planned on the first half", first, second),
                experiment("Planned on the second half", second, first),
            ]
        )
