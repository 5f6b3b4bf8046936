"""The overload guard on simulated queues: its false alarms, and how soon it sees an overload.

The rows for real traces need the public data: LOWGEAR_SHARED, or ../shared beside the checkout.
"""

import os
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.support.results import Row, report
from lowgear import load_fleet, plan
from lowgear.control.revisions.addresses import RealAddresses
from lowgear.control.revisions.config import configure
from tests.agent.server.traffic import (
    AssignedServer,
    GuardedServer,
    Traffic,
    as_released,
    replay,
    steady,
)

REQUESTS = 1_000_000
TRIALS = 100
ENOUGH_TO_TELL = 150  # requests a second; with fewer, 2 s of doubled traffic looks like a burst
CASES = [
    Traffic(rate=3, utilisation=0.75),
    Traffic(rate=40, utilisation=0.75),
    Traffic(rate=150, utilisation=0.75),
    Traffic(rate=150, utilisation=0.9),
    Traffic(rate=150, utilisation=0.75, counted=False),
    Traffic(rate=1000, utilisation=0.75, cores=24, counted=False),
]
TRACES = {"conv": 4, "code": 16}  # and their servers; no plan puts the second on 4, or on 12
HOURS = 40  # of the planned trace, each with another random share of it


def reaction(traffic, seed):
    server = GuardedServer(traffic, seed)
    server.run(1 + 200 / traffic.rate)
    return server.run(600, rate=2, until=True)


def rows(traffic):
    title = (
        f"Guard, {traffic.rate}/s at {traffic.utilisation:.0%} of {traffic.cores} cores, "
        f"{'with' if traffic.counted else 'no'} datagrams"
    )
    planned = GuardedServer(traffic, seed=0)
    planned.run(REQUESTS / traffic.rate)
    yield Row(f"{title}: false alarms", str(planned.trips), "0", planned.trips == 0)

    seconds = [reaction(traffic, seed) for seed in range(TRIALS)]
    measured = f"median {np.median(seconds):.1f} s, worst {max(seconds):.1f} s"
    if traffic.rate >= ENOUGH_TO_TELL and (traffic.counted or traffic.cores > 1):
        yield Row(f"{title}: doubled", measured, "2 s", max(seconds) <= 2)
    else:
        yield Row(f"{title}: doubled", measured, "acts", bool(np.isfinite(seconds).all()))


def chat_fleet(shared, trace):
    text = (shared / "fleets" / "chat.yaml").read_text()
    text = text.replace("../data/azure", f"{shared.resolve()}/data/azure")
    text = text.replace("_conv", f"_{trace}").replace("count: 4", f"count: {TRACES[trace]}")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "chat.yaml").write_text(text)
        return load_fleet(path)


def overload_reaction(assignment, trace, share, seed, **options):
    """From some point in the planned trace, twice the arrivals that the busy speed can serve."""
    server = AssignedServer(assignment, replay(trace, share, seed), **options)
    server.run(seed / TRIALS * trace.period)
    rate = 2 * assignment.busy_speed * assignment.cores / trace.works.mean()
    server.switch_to(steady(rate, trace.works, seed))
    return server.run(3600, until=True)


def trace_rows(title, assignment, trace, share, **options):
    planned = AssignedServer(assignment, replay(trace, share, seed=0), **options)
    planned.run(HOURS * trace.period)
    yield Row(f"{title}: false alarms", str(planned.trips), "0", planned.trips == 0)

    seconds = [overload_reaction(assignment, trace, share, n, **options) for n in range(TRIALS)]
    measured = f"median {np.median(seconds):.1f} s, worst {max(seconds):.1f} s"
    # Without a count, an overload looks like a planned burst until it has outlasted them all.
    target = 30 if options.get("counted", True) else 360
    yield Row(f"{title}: twice capacity", measured, f"{target} s", max(seconds) <= target)


def azure_rows(shared, name):
    fleet = chat_fleet(shared, name)
    [application], server = fleet.applications, fleet.servers[0].name
    for ladder in (False, True):
        policy = plan(fleet, ladder=ladder)
        assignment = configure(fleet, policy, RealAddresses()).servers[server]
        traffic = application.traffic, policy.routing[application.name][server]
        title = f"Guard, Azure {name}"
        if ladder:
            yield from trace_rows(f"{title}, ladder", assignment, *traffic)
            continue
        yield from trace_rows(title, assignment, *traffic)
        older = f"{title}, --guard arrivals, no means"
        yield from trace_rows(older, as_released(assignment), *traffic, arrivals_only=True)
        yield from trace_rows(f"{title}, no datagrams", assignment, *traffic, counted=False)


if __name__ == "__main__":
    results = [row for traffic in CASES for row in rows(traffic)]
    shared = Path(os.environ.get("LOWGEAR_SHARED", Path(__file__).parents[2] / "shared"))
    if (shared / "data").is_dir():
        results += [row for name in TRACES for row in azure_rows(shared, name)]
    else:
        print(f"Skipped the real traces: no public data at {shared / 'data'}")
    report(results)
