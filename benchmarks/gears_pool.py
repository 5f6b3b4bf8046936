"""`lowgear replay` on 2,000 hosts: its time, and whether its fluid agrees with single requests.

It needs the same folder as benchmarks.gears. Every figure of power is simulated or modelled.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.gears import CASES, agreement, read_rates
from benchmarks.pooled import edited
from benchmarks.support.reference_timeline import DAY
from benchmarks.support.results import report
from benchmarks.support.timing import lowgear

HOSTS, SECONDS, MEGABYTES = 2000, 600, 1024
COMPARED = 7200  # seconds; by request, that is most of a billion


def rates_file(path, times, rates):
    np.savetxt(path, np.c_[times - times[0], rates], delimiter=",", header="time,web", comments="")
    return path


def rows(folder):
    pool = edited("taurus", folder, count=HOSTS)
    edges, rates = read_rates(CASES["batchy"].files[1])
    times, rates = edges[:-1], rates["web"] * HOSTS / 24
    week = rates_file(folder / "week.csv", times[times < 7 * DAY], rates[times < 7 * DAY])
    run = lowgear("replay", pool, "--rates", week)
    yield run.within(f"A week of {HOSTS:,} hosts, gears included", SECONDS, MEGABYTES)

    rise = times[np.diff(rates).argmax()]
    around = abs(times - rise) < COMPARED / 2
    hours = rates_file(folder / "hours.csv", times[around], rates[around])
    lowgear("plan", pool, "--gears", "-o", folder / "gears.json")
    exact, fluid = (
        lowgear("replay", pool, folder / "gears.json", "--rates", hours, method)
        for method in ("--by-request", "--fluid")
    )
    yield agreement("Two hours around the steepest rise", exact.output, fluid)


if __name__ == "__main__":
    if not (series := CASES["batchy"].files[1]).exists():
        sys.exit(f"There is no {series}. Set LOWGEAR_SHARED to the folder with the public data.")
    with tempfile.TemporaryDirectory() as scratch:
        report(list(rows(Path(scratch))))
