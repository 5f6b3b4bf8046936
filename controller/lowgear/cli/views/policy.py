"""A policy as `lowgear plan` shows it."""

from __future__ import annotations

from collections.abc import Mapping
from statistics import fmean

from lowgear.cli.output import figure, print_long_table, say
from lowgear.cli.views.cautions import note_on_sleep
from lowgear.fleet.model import Fleet
from lowgear.fleet.policy import Certificate, Policy
from lowgear.planning.baselines import full_speed_power, short_run
from lowgear.planning.power import has_exact_power, server_load_figures
from lowgear.report.servers import treated_alike
from lowgear.text import percent, shortened

_SOURCE = {True: "simulated", False: "modelled"}


def print_plan(fleet: Fleet, policy: Policy) -> None:
    _print_servers(fleet, policy)
    if policy.certificate and policy.certificate.checks:
        say()
        _print_checks(policy.certificate)
    say()
    _print_power(fleet, policy)
    if policy.certificate:
        _print_scope(policy, policy.certificate)
    else:
        for theta in policy.theta:
            values = ", ".join(f"{value:.4g}" for value in theta.values)
            say(f"θ for ε = {theta.violation:g}: {values} ({theta.source}).")
        say("Not certified: (M2)'s bound is approximate. Check it with `lowgear simulate`.")
    judge = "an objective breaks (simulated)" if policy.certificate else "its bound breaks"
    say(f"Headroom: {policy.headroom or 0:.1%} more traffic before {judge}.")
    if not policy.options.headroom and (policy.headroom or 0) < 0.1:
        say("To leave room for growth, plan with --headroom 20%.")


def _print_power(fleet: Fleet, policy: Policy) -> None:
    power = policy.power or 0.0
    by_formula = has_exact_power(fleet, policy) and not any(s.switch_delay for s in fleet.servers)
    simulated = policy.certificate is not None and not by_formula  # (M2) simulates nothing
    at_full_speed, also_simulated = full_speed_power(fleet, policy.balancing)
    source = "" if also_simulated == simulated else f" ({_SOURCE[also_simulated]})"
    say(
        f"Power: {figure(power)} ({_SOURCE[simulated]}, on the fleet file's power curves). "
        f"At full speed{' with least requests' if policy.weights else ''}: "
        f"{figure(at_full_speed)}{source}."
    )
    if note := note_on_sleep(fleet, policy, power):
        say(note)


def _print_servers(fleet: Fleet, policy: Policy) -> None:
    parts, figures, rows = policy.parts_by_server(), _load_figures(fleet, policy), []
    for members in treated_alike(fleet, policy):
        names = [server.name for server in members]
        first, ladder = names[0], policy.ladder_of(names[0])
        utilisation, power = map(fmean, zip(*(figures[name] for name in names), strict=True))
        shares = [
            f"{application} {percent(fmean(row.get(name, 0.0) for name in names))}"
            for application in parts[first]
            for row in [policy.routing[application]]
        ]
        asleep = first in policy.asleep
        speeds = " to ".join(f"{speed:.5g}" for speed in sorted({ladder[0], ladder[-1]}))
        rows.append(
            [
                shortened(names, 1),
                "" if asleep else speeds,
                f"{utilisation:.0%}",
                figure(power),
                ", ".join(shares) or ("asleep" if asleep else "unused"),
                *([describe_weights(parts[first])] if policy.weights else []),
            ]
        )
    headers = ["Server", ">Speed", ">Utilisation", ">Power", "Shares"]
    print_long_table([*headers, "Weights"] if policy.weights else headers, rows)


def describe_weights(weights: Mapping[str, float]) -> str:
    return ", ".join(f"{application} {weight:g}" for application, weight in weights.items())


def _load_figures(fleet: Fleet, policy: Policy) -> dict[str, tuple[float, float]]:
    """Each server's utilisation and power."""
    if policy.weights:  # the formula is for arrivals that take no notice of the queue
        from lowgear.simulation.simulator import simulate  # only now, as it imports Numba

        outcome = simulate(fleet, policy, requests=short_run(fleet))
        return {name: (found.utilisation, found.power) for name, found in outcome.servers.items()}
    loads = policy.loads(fleet)
    return {
        server.name: server_load_figures(server, load, policy.ladder_of(server.name))
        if (load := loads[server.name])
        else (0.0, resting)
        for server, resting in zip(fleet.servers, policy.resting_powers(fleet), strict=True)
    }


def _print_checks(certificate: Certificate) -> None:
    headers = ["Objective", ">Threshold", ">Allowed", ">Late", ">At most", ">Requests"]
    rows = [
        [
            shortened(check.names, 1),
            f"{check.threshold:g}",
            *map(percent, (check.violation, check.estimate, check.bound)),
            f"{check.requests:,}",
        ]
        for check in certificate.checks
    ]
    if certificate.traces:
        headers.append(">Worst window")
        for row, check in zip(rows, certificate.checks, strict=True):
            row.append("" if check.worst_window is None else percent(check.worst_window))
    print_long_table(headers, rows)


def _print_scope(policy: Policy, certificate: Certificate) -> None:
    extra = f", and at {percent(certificate.headroom)} more" if certificate.headroom else ""
    if not certificate.checks:
        say("Nothing was certified: no request goes to a server with an objective.")
        return
    say(
        f"Certified by simulation: each objective holds with {certificate.confidence:.0%} "
        f"confidence at this traffic{extra}."
    )
    if certificate.traces:
        say(
            f"For {shortened(certificate.traces)} that covers the recorded trace only, on average. "
            f"The worst window is the worst {certificate.window or 0:.3g} s of it."
        )
    asked, got = policy.options, policy.ladders or policy.sequences
    if policy.weights:
        if asked.ladder and not got:
            say("No ladder saved power on this fleet, so the policy has none.")
        say("Balancers must pick by least requests, with these weights. The shares are the result.")
        say("The nftables and IPVS routers cannot, so for them plan with --balancing random.")
        return
    if (asked.ladder or asked.smooth) and not got:
        say("No ladder or sequence saved power on this fleet, so the policy has none.")
    if asked.smooth and (
        drawn := [
            a for a, row in policy.routing.items() if len(row) > 1 and a not in policy.sequences
        ]
    ):
        say(f"Routed at random: {shortened(drawn)}. A trace or a fixed beat never gets a sequence.")
