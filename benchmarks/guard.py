"""The overload guard on simulated queues: its false alarms, and how soon it sees an overload.

The rows for real traces are left out without the public data: see support/azure.py.
"""

import numpy as np

from benchmarks.support import azure
from benchmarks.support.results import Row, report
from lowgear import plan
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
PATIENCE = 600  # seconds; the only target where there are too few signs to act quickly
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


def false_alarms(title, server, seconds):
    server.run(seconds)
    return Row(f"{title}: false alarms", str(server.trips), "0", server.trips == 0)


def reactions(work, seconds, limit):
    """A trial in which the guard never acted takes infinitely long, and so misses any limit."""
    measured = f"median {np.median(seconds):.1f} s, worst {max(seconds):.1f} s"
    return Row(work, measured, f"{limit} s", max(seconds) <= limit)


def reaction(traffic, seed):
    server = GuardedServer(traffic, seed)
    server.run(1 + 200 / traffic.rate)
    return server.run(PATIENCE, rate=2, until=True)


def rows(traffic):
    title = (
        f"Guard, {traffic.rate}/s at {traffic.utilisation:.0%} of {traffic.cores} cores, "
        f"{'with' if traffic.counted else 'no'} datagrams"
    )
    yield false_alarms(title, GuardedServer(traffic, seed=0), REQUESTS / traffic.rate)
    seconds = [reaction(traffic, seed) for seed in range(TRIALS)]
    can_tell = traffic.rate >= ENOUGH_TO_TELL and (traffic.counted or traffic.cores > 1)
    yield reactions(f"{title}: doubled", seconds, 2 if can_tell else PATIENCE)


def overload_reaction(assignment, trace, share, seed, **options):
    """From some point in the planned trace, twice the arrivals that the busy speed can serve."""
    server = AssignedServer(assignment, replay(trace, share, seed), **options)
    server.run(seed / TRIALS * trace.period)
    rate = 2 * assignment.busy_speed * assignment.cores / trace.works.mean()
    server.switch_to(steady(rate, trace.works, seed))
    return server.run(3600, until=True)


def trace_rows(title, assignment, trace, share, **options):
    planned = AssignedServer(assignment, replay(trace, share, seed=0), **options)
    yield false_alarms(title, planned, HOURS * trace.period)
    seconds = [overload_reaction(assignment, trace, share, n, **options) for n in range(TRIALS)]
    # Without a count, an overload looks like a planned burst until it has outlasted them all.
    target = 30 if options.get("counted", True) else 360
    yield reactions(f"{title}: twice capacity", seconds, target)


def azure_rows(name):
    fleet = azure.chat_fleet(name, TRACES[name])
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
    if azure.TRACES.is_dir():
        results += [row for name in TRACES for row in azure_rows(name)]
    else:
        print(f"Left out the real traces. {azure.MISSING}")
    report(results)
