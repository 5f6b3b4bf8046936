"""`lowgear simulate`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from lowgear.cli.options import FleetFlags, objective_options
from lowgear.cli.output import figure, json_option, print_json, print_long_table, say, warn
from lowgear.cli.planning.plan import seed_option
from lowgear.text import percent, shortened

if TYPE_CHECKING:
    from lowgear.simulation.outcome import Lateness, Outcome

requests_option = click.option(
    "--requests",
    type=click.IntRange(min=1),
    help="How many to simulate. By default, enough to judge the strictest objective.",
)
LATENESS = [">Requests", ">Late", "95% interval", ">Allowed", ""]


@click.command()
@click.argument("fleet_file", metavar="FLEET", type=click.Path(path_type=Path))
@click.argument("policy_file", metavar="POLICY", type=click.Path(path_type=Path))
@requests_option
@seed_option
@objective_options
@json_option
def simulate(
    fleet_file: Path,
    policy_file: Path,
    requests: int | None,
    seed: int,
    flags: FleetFlags,
    as_json: bool,
) -> None:
    """Measure a policy's power and late shares in simulation."""
    from lowgear.cli.views.cautions import warn_of_a_partial_trace, warn_of_unjudged_requests
    from lowgear.files.policy_file import load_policy
    from lowgear.planning.power import utilisations
    from lowgear.simulation import simulator

    fleet = flags.read(fleet_file)
    policy = load_policy(policy_file, fleet)
    if policy.slo and policy.slo != fleet.slo:
        warn(
            f"{policy_file} was planned for another objective. To judge it by that one, add "
            f"--threshold {policy.slo.threshold:g} --violation {policy.slo.violation:g}."
        )
    if overloaded := [name for name, busy in utilisations(fleet, policy).items() if busy >= 1]:
        warn(f"This policy overloads {shortened(overloaded)}: a longer run would look worse still.")
    warn_of_unjudged_requests(fleet, policy)
    warn_of_a_partial_trace(fleet, requests)
    outcome = simulator.simulate(fleet, policy, requests=requests, seed=seed)
    if as_json:
        print_json(outcome.to_json())
    else:
        _print_outcome(outcome)


def _print_outcome(outcome: Outcome) -> None:
    print_long_table(
        ["Server", ">Utilisation", ">Power", *LATENESS],
        [
            [name, f"{server.utilisation:.0%}", figure(server.power), *_lateness(server)]
            for name, server in outcome.servers.items()
        ],
    )
    say()
    print_long_table(
        ["Application", ">Mean response", *LATENESS],
        [
            [name, f"{found.mean_response:.3g}", *_lateness(found)]
            for name, found in outcome.applications.items()
        ],
    )
    low, high = map(figure, outcome.power_interval)
    verdicts = [x.verdict for x in (*outcome.servers.values(), *outcome.applications.values())]
    counts = [f"{verdicts.count(v)} {v}" for v in ("kept", "unclear", "missed") if v in verdicts]
    say(f"\nSimulated {outcome.requests:,} requests; {outcome.failed:,} failed.")
    say(f"Power: {figure(outcome.power)} (95% interval {low} to {high}).")
    say(f"Objectives: {', '.join(counts) or 'none'}.")
    if "unclear" in verdicts:
        say("Unclear means that the limit lies within the interval. More --requests narrow it.")


def _lateness(found: Lateness) -> list[str]:
    if not found.requests:
        return ["0", "", "", "", ""]
    return [
        f"{found.requests:,}",
        percent(found.violation),
        " to ".join(map(percent, found.interval)),
        "" if found.allowed is None else percent(found.allowed),
        found.verdict or "",
    ]
