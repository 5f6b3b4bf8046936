"""`lowgear calibrate`."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click

from lowgear.cli.options import PAPER_FLEET, FleetFlags, objective_options
from lowgear.cli.output import json_option, print_json, print_table, progress_bar, say

if TYPE_CHECKING:
    from lowgear.planning.m2.calibration import Calibration


@click.command()
@click.argument(
    "fleet_file", metavar="[FLEET]", type=click.Path(path_type=Path), default=PAPER_FLEET
)
@objective_options
@json_option
def calibrate(fleet_file: Path, flags: FleetFlags, as_json: bool) -> None:
    """Fit (M2)'s θ by simulation, and show the fit.

    The fit covers the range of FLEET, by default the paper's, for each ε in it.
    """
    from lowgear.planning.m2 import calibration, planner

    fleet = flags.read(fleet_file)
    grouped = planner.m2_groups(fleet)
    with progress_bar() as progress:
        fits = [
            calibration.calibrate(calibration.grid_for(grouped, share), progress)
            for share in planner.violations_in(fleet)
        ]
    if as_json:
        print_json({"calibrations": [asdict(fit) for fit in fits]})
        return
    for fit in fits:
        _print_fit(fit)
        if fit.theta.violation == planner.PUBLISHED.violation:
            published = ", ".join(f"{value:.4g}" for value in planner.PUBLISHED.values)
            say(f"For this ε, `plan` uses the published θ: {published}.")


def _print_fit(fit: Calibration) -> None:
    from statistics import median

    values = ", ".join(f"{value:.4g}" for value in fit.theta.values)
    say(f"θ for ε = {fit.theta.violation:g}: {values}")
    say("The bound, as a multiple of the simulated quantile of single queues:")
    ratios: dict[float, list[float]] = {}
    for point in fit.points:
        ratios.setdefault(point.utilisation, []).append(point.bound / point.simulated)
    print_table(
        [">Utilisation", ">Least", ">Median", ">Most", ">Safe points"],
        [
            [
                f"{utilisation:.0%}",
                *(f"{pick(own):.2f}" for pick in (min, median, max)),
                f"{sum(ratio >= 1 - 1e-9 for ratio in own)} of {len(own)}",
            ]
            for utilisation, own in ratios.items()
        ],
    )
