"""The rule for shifting against a simpler one, on the series played backwards and with surges.

It needs the same folder as benchmarks.gears. Both rules get the same gears of taurus.yaml, with no
spare host, and the same simulated requests.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.gears import CASES, read_rates
from benchmarks.support.reference_rule import SimpleRule
from benchmarks.support.reference_timeline import DAY
from benchmarks.support.results import Row, report
from lowgear import load_fleet
from lowgear.fleet.model import Gearing
from lowgear.fleet.rates import Rates
from lowgear.gears.planning.planner import plan_gears
from lowgear.gears.replay.by_request import SimulatedHosts
from lowgear.gears.replay.drive import ENERGY, Drive
from lowgear.gears.replay.strategies import GearsDriver
from lowgear.gears.table import GearTable

SERIES, DAYS, SEED = ("spiky", "batchy", "smooth", "llm"), 4, 2027
SURGE, SURGE_SECONDS, MOST_POWER = 1.5, 1800, 1.02


def variants(name):
    edges, rates = read_rates(CASES[name].files[1])
    rows = int(edges.searchsorted(DAYS * DAY))
    edges, rates = edges[: rows + 1], rates["web"]
    yield f"{name}, backwards", Rates(edges, {"web": rates[::-1][:rows]})
    starts = DAY * (
        np.arange(DAYS) + np.random.default_rng([SEED, SERIES.index(name)]).random(DAYS)
    )
    since = edges[:-1, None] - starts
    surging = ((since >= 0) & (since < SURGE_SECONDS)).any(axis=1)
    surged = rates[-rows:] / SURGE * np.where(surging, SURGE, 1)
    yield f"{name}, with a surge a day", Rates(edges, {"web": surged})


def outcome(fleet, gears, rates, rule):
    """The mean power, and the worst day."""
    table = GearTable(fleet, gears.sets[0])
    drive = Drive(table, SimulatedHosts(fleet, table, rates, (SEED,)), rule(table))
    journey = drive.run(DAY * np.arange(DAYS + 1), lambda share: None)
    late, allowed = (
        np.diff(each, axis=0, prepend=0)[:, -1] for each in (journey.late, journey.allowed)
    )
    return journey.totals[-1][ENERGY] / (DAYS * DAY), (late / allowed).max()


def row(fleet, gears, variant):
    title, rates = variant
    (power, worst), (peer_power, peer_worst) = (
        outcome(fleet, gears, rates, rule) for rule in (GearsDriver, SimpleRule)
    )
    return Row(
        title,
        f"power {power / peer_power - 1:+.1%}; worst day {worst:.2f} against {peer_worst:.2f}",
        f"at most {MOST_POWER - 1:+.0%}, and 1",
        power <= MOST_POWER * peer_power and worst <= 1,
    )


if __name__ == "__main__":
    if absent := [path for path in CASES["llm"].files if not path.exists()]:
        sys.exit(f"There is no {absent[0]}. Set LOWGEAR_SHARED to the folder with the public data.")
    taurus = replace(load_fleet(CASES["llm"].files[0]), gearing=Gearing(spare=0))
    with ProcessPoolExecutor() as pool:
        cases = [variant for name in SERIES for variant in variants(name)]
        report(list(pool.map(partial(row, taurus, plan_gears(taurus)), cases)))
