"""`lowgear compare`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from lowgear.cli.options import FleetFlags, planning_options
from lowgear.cli.output import figure, json_option, print_json, print_table, progress_bar, say
from lowgear.cli.planning.plan import effort_option, seed_option
from lowgear.cli.planning.simulate import requests_option
from lowgear.text import describe_options, percent

if TYPE_CHECKING:
    from lowgear.simulation.outcome import Outcome


@click.command()
@click.argument("fleet_file", metavar="FLEET", type=click.Path(path_type=Path))
@planning_options
@requests_option
@seed_option
@effort_option
@json_option
def compare(
    fleet_file: Path,
    flags: FleetFlags,
    requests: int | None,
    seed: int,
    effort: float,
    as_json: bool,
) -> None:
    """Simulate every strategy on the same requests.

    The headroom holds for each strategy that is planned. Ladders and smooth routing apply to
    `certified`, which is what `lowgear plan` would give.
    """
    from lowgear.planning.comparison import compare_strategies

    fleet = flags.read_with_planning(fleet_file)
    with progress_bar() as progress:
        found = compare_strategies(fleet, requests, seed, effort, progress)
    notes = [f"Left out {name}: {reason}" for name, reason in found.left_out.items()]
    if asked := describe_options(**vars(fleet.planning)):
        notes.append(f"Planned with {asked}. Every strategy was simulated at today's traffic.")
    if as_json:
        # Every key is a strategy, so the floor goes in each and the notes go to standard error.
        print_json(
            {name: {**o.to_json(), "floor": found.floor} for name, o in found.outcomes.items()}
        )
        for note in notes:
            say(note, stderr=True)
        return
    rows = [_row(name, outcome, found.floor) for name, outcome in found.outcomes.items()]
    print_table(
        ["Strategy", ">Power", ">× floor", ">Worst late", ">Allowed", "Where", ""],
        [*rows, ["floor", figure(found.floor), "1.00", "", "", "no objective, constant load", ""]],
    )
    simulated = next(iter(found.outcomes.values())).requests
    say(f"\nSimulated on the same {simulated:,} requests, with the fleet file's power curves.")
    for note in notes:
        say(note)


def _row(name: str, outcome: Outcome, floor: float) -> list[str]:
    times_floor = f"{outcome.power / floor:.2f}" if floor > 0 else ""
    judged = [
        (found.violation / found.allowed, where, found.allowed, found)
        for where, found in (*outcome.servers.items(), *outcome.applications.items())
        if found.allowed
    ]
    _, where, allowed, worst = max(judged, key=lambda entry: entry[0])
    late = [percent(worst.violation), percent(allowed), where, worst.verdict or ""]
    return [name, figure(outcome.power), times_floor, *late]
