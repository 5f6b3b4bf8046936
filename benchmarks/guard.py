"""The overload guard on simulated queues: its false alarms, and how soon it sees an overload."""

import numpy as np

from benchmarks.results import Row, report
from tests.agent.traffic import GuardedServer, Traffic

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


if __name__ == "__main__":
    report([row for traffic in CASES for row in rows(traffic)])
