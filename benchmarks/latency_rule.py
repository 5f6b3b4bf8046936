"""The rule for missed objectives on simulated queues: its false alarms, and how soon it acts."""

import numpy as np

from benchmarks.support.results import Row, report
from tests.control.watch.queues import Queue

DAY = 86_400
CASES = [
    Queue(rate=5, utilisation=0.5, scv=1, violation=0.05),
    Queue(rate=30, utilisation=0.75, scv=2, violation=0.01),
    Queue(rate=30, utilisation=0.9, scv=4, violation=0.05),
    Queue(rate=200, utilisation=0.5, scv=1, violation=0.01),
    Queue(rate=200, utilisation=0.9, scv=4, violation=0.01),
]
DAYS = 7


def rows(queue):
    alarms = sum(len(queue.seconds_to_alarms(1, DAY, seed)) for seed in range(DAYS))
    work = f"{queue}: false alarms in {DAYS} days exactly at the limit"
    yield Row(work, str(alarms), "at most one a day", alarms <= DAYS)
    for multiple in (2, 5):
        seconds = queue.seconds_to_alarms(multiple, DAY)
        measured = f"median {np.median(seconds):,.0f} s" if seconds else "never"
        yield Row(f"  at {multiple} times the limit", measured, "within a day", bool(seconds))


if __name__ == "__main__":
    report([row for queue in CASES for row in rows(queue)])
