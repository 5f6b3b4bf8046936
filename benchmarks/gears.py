"""`lowgear replay` on real demand, with each timeline judged by the reference simulator.

usage: python -m benchmarks.gears [spiky|batchy|smooth|llm|epyc]...

It needs fleets/ and data/demand/ in the folder that LOWGEAR_SHARED names. `epyc` is epyc.yaml on
the series llm, and the others are taurus.yaml. Every figure of power is simulated.
"""

import csv
import sys
import tempfile
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.support.azure import SHARED
from benchmarks.support.reference_lines import IllegalTimeline
from benchmarks.support.reference_timeline import DAY, follow
from benchmarks.support.results import Row, report, under
from benchmarks.support.timing import lowgear
from lowgear import load_fleet

SEED = 7919  # not replay's own
MOST_WAKES, MOST_ERROR, ORACLE_GOAL = 3, 0.02, 0.05
SECONDS_A_WEEK, MEGABYTES = 180, 1024


class Case(NamedTuple):
    """The last three are watts. The autoscaler was tuned for its series in hindsight."""

    fleet: str
    series: str
    target: int
    autoscaler: int | None
    oracle: int

    @property
    def files(self):
        demand = SHARED / "data" / "demand"
        return SHARED / "fleets" / f"{self.fleet}.yaml", demand / f"{self.series}.csv"


CASES = {
    "spiky": Case("taurus", "spiky", 1330, 1346, 1060),
    "batchy": Case("taurus", "batchy", 1620, 1733, 1410),
    "smooth": Case("taurus", "smooth", 2290, 2294, 2171),
    "llm": Case("taurus", "llm", 1835, 1839, 1654),
    "epyc": Case("epyc", "llm", 2000, None, 1917),
}


def read_rates(path):
    """The edges and each application's rates. Lowgear's own reader is part of what is judged."""
    with path.open(newline="") as file:
        (_, *names), *table = csv.reader(file)
    times = np.array([seconds(row[0]) for row in table])
    rates = np.array([row[1:] for row in table], float).T
    edges = np.append(times, 2 * times[-1] - times[-2]) - times[0]
    return edges, dict(zip(names, rates, strict=True))


def seconds(time):
    if ":" in time:
        return datetime.fromisoformat(time).replace(tzinfo=UTC).timestamp()
    return float(time)


def rows(case, timeline):
    title, (fleet, series) = f"{case.fleet} on {case.series}", case.files
    edges, rates = read_rates(series)
    print(f"{title}: replaying", file=sys.stderr)
    run = lowgear("replay", fleet, "--rates", series, "--spare", 0, "--timeline", timeline)
    weeks = max(1.0, edges[-1] / DAY / 7)
    yield run.within(f"{title}: {edges[-1] / DAY:g} days", round(SECONDS_A_WEEK * weeks), MEGABYTES)
    print(f"{title}: replay says {run.output['gears']} after {run}; judging", file=sys.stderr)
    try:
        with timeline.open() as lines:
            judged = follow(load_fleet(fleet), edges, rates, lines, SEED)
    except IllegalTimeline as error:
        yield Row(f"{title}: timeline", str(error), "legal", False)
        return
    print(f"{title}: days of", *(f"{day:.2f}" for day in judged.days), file=sys.stderr)
    yield from verdicts(title, case, judged, run.output["gears"])
    yield from comparisons(title, case, run.output, timeline.parent)


@cache
def gears_file(fleet, folder, *flags):
    path = folder / f"{fleet.stem}{''.join(flags)}.json"
    lowgear("plan", fleet, "--gears", *flags, "-o", path)
    return path


def comparisons(title, case, scores, folder):
    """By replay's own figures: the other strategies and settings, and the fluid."""
    fleet, series = case.files
    every_host = f"--min-awake={len(load_fleet(fleet).servers)}"
    print(f"{title}: {scores}", file=sys.stderr)
    for name, flags in {"one spare host": (), "speed alone": ("--spare=0", every_host)}.items():
        gears = gears_file(fleet, folder, *flags)
        score = lowgear("replay", fleet, gears, "--rates", series).output["gears"]
        measured = f"{score['power']:,.0f} W; worst day {score['worst_day']:.2f}"
        yield Row(f"{title}: {name}", measured, "worst day at most 1", score["worst_day"] <= 1)
    gears = gears_file(fleet, folder, "--spare=0")
    yield agreement(title, scores, lowgear("replay", fleet, gears, "--rates", series, "--fluid"))


def agreement(title, by_request, fluid):
    exact, coarse = by_request["gears"], fluid.output["gears"]
    error = coarse["power"] / exact["power"] - 1
    return Row(
        f"{title}: as a fluid",
        f"power {error:+.2%}; worst day {coarse['worst_day']:.2f} for {exact['worst_day']:.2f}",
        f"power within {MOST_ERROR:.0%}",
        abs(error) <= MOST_ERROR,
    )


def verdicts(title, case, judged, own):
    power, error = judged.power, own["power"] / judged.power - 1
    yield Row(
        f"{title}: power",
        f"{power:,.0f} W, {power / case.oracle - 1:+.1%} on the oracle (goal {ORACLE_GOAL:.0%})",
        f"at most {case.target:,} W",
        power <= case.target,
    )
    if case.autoscaler:
        yield under(f"{title}: against the tuned autoscaler", power, case.autoscaler, "{:,.0f} W")
    yield Row(
        f"{title}: worst day",
        f"{judged.worst_day:.2f} of ε; replay says {own['worst_day']:.2f}",
        "at most 1",
        judged.worst_day <= 1,
    )
    yield Row(
        f"{title}: wakes a host and day",
        f"{judged.wakes:.2f}; replay says {own['wakes']:.2f}",
        f"at most {MOST_WAKES}",
        judged.wakes <= MOST_WAKES,
    )
    yield Row(
        f"{title}: replay's own power",
        f"{own['power']:,.0f} W, {error:+.2%}",
        f"within {MOST_ERROR:.0%}",
        abs(error) <= MOST_ERROR,
    )


if __name__ == "__main__":
    names = sys.argv[1:] or list(CASES)
    if unknown := [name for name in names if name not in CASES]:
        sys.exit(f"There is no case {unknown[0]}. Choose from {', '.join(CASES)}.")
    cases = [CASES[name] for name in names]
    if absent := [path for case in cases for path in case.files if not path.exists()]:
        sys.exit(f"There is no {absent[0]}. Set LOWGEAR_SHARED to the folder with the public data.")
    with tempfile.TemporaryDirectory() as scratch:
        report([row for case in cases for row in rows(case, Path(scratch) / "timeline.jsonl")])
