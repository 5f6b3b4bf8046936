"""`lowgear compare`."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from lowgear.cli.options import FleetFlags, planning_options
from lowgear.cli.output import figure, json_option, print_json, print_table, progress_bar, say
from lowgear.cli.planning.plan import effort_option, seed_option
from lowgear.cli.planning.simulate import requests_option
from lowgear.text import describe_options, percent

if TYPE_CHECKING:
    from lowgear.fleet.model import Fleet
    from lowgear.planning.comparison.strategies import Comparison, Contender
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

    The headroom holds for each strategy that is planned. The balancing, ladders and smooth routing
    apply to `certified`, which is what `lowgear plan` would give.
    """
    from lowgear.cli.views.cautions import warn_if_smooth_does_not_apply
    from lowgear.planning.comparison.strategies import compare_strategies

    fleet = flags.read_with_planning(fleet_file)
    warn_if_smooth_does_not_apply(fleet)
    with progress_bar() as progress:
        found = compare_strategies(fleet, requests, seed, effort, progress)
    if as_json:
        # Every key is a strategy, so the floor goes in each and the notes go to standard error.
        print_json({name: _json(fleet, c, found.floor) for name, c in found.contenders.items()})
    else:
        _print_table(found)
    for note in _notes(fleet, found):
        say(note, stderr=as_json)


def _json(fleet: Fleet, contender: Contender, floor: float) -> dict[str, object]:
    from lowgear.planning.power import saving_from_sleep

    outcome, policy = contender.outcome, contender.policy
    return outcome.to_json() | {
        "floor": floor,
        "balancing": policy.balancing if policy else None,
        "power_awake": outcome.power + (saving_from_sleep(fleet, policy) if policy else 0.0),
        **({"speed": contender.speed} if contender.speed else {}),
    }


def _notes(fleet: Fleet, found: Comparison) -> Iterator[str]:
    from lowgear.cli.views.cautions import note_on_sleep

    for name, contender in found.contenders.items():
        outcome, policy = contender.outcome, contender.policy
        if contender.speed:
            yield f"{name}: every server is set to {contender.speed:g}, or the nearest that it has."
        if policy and (note := note_on_sleep(fleet, policy, outcome.power)):
            yield f"{name}: {note}"
    for name, reason in found.left_out.items():
        yield f"Left out {name}: {reason}"
    if asked := describe_options(**vars(fleet.planning)):
        yield f"Planned with {asked}. Every strategy was simulated at today's traffic."
    if fleet.balancing == "random":
        yield "certified uses random shares. For least requests, add --balancing least-requests."
    else:
        ladders = "" if fleet.planning.ladder else "; add --ladder to see it with ladders"
        yield f"certified uses least requests{ladders}."
        if by_shares := [
            name
            for name, contender in found.contenders.items()
            if contender.policy and not contender.policy.weights
        ]:
            yield f"By fixed shares instead: {', '.join(by_shares)}."


def _print_table(found: Comparison) -> None:
    rows = [_row(name, each.outcome, found.floor) for name, each in found.contenders.items()]
    floor = ["floor", figure(found.floor), "1.00", "", "", "no objective, constant load", ""]
    print_table(
        ["Strategy", ">Power", ">× floor", ">Worst late", ">Allowed", "Where", ""],
        [*rows, floor],
    )
    simulated = next(iter(found.contenders.values())).outcome.requests
    say(f"\nSimulated on the same {simulated:,} requests, with the fleet file's power curves.")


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
