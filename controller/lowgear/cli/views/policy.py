"""A policy as `lowgear plan` shows it."""

from __future__ import annotations

from lowgear.cli.output import figure, print_long_table, say
from lowgear.fleet.facts import likeness
from lowgear.fleet.model import Fleet, Server
from lowgear.fleet.policy import Certificate, Policy
from lowgear.planning.baselines import full_speed
from lowgear.planning.power import server_load_figures
from lowgear.text import percent, shortened


def print_plan(fleet: Fleet, policy: Policy) -> None:
    _print_servers(fleet, policy)
    if policy.certificate and policy.certificate.checks:
        say()
        _print_checks(policy.certificate)
    say()
    power, at_full_speed = policy.power or 0.0, full_speed(fleet).power or 0.0
    simulated = policy.ladders or any(server.switch_delay for server in fleet.servers)
    say(
        f"Power: {figure(power)} ({'simulated' if simulated else 'modelled'}, on the fleet file's "
        f"power curves). At full speed: {figure(at_full_speed)}."
    )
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


def _print_servers(fleet: Fleet, policy: Policy) -> None:
    shares: dict[str, list[str]] = {server.name: [] for server in fleet.servers}
    for application, row in policy.routing.items():
        for name, share in row.items():
            shares[name].append(f"{application} {percent(share)}")
    alike: dict[object, list[Server]] = {}
    for server in fleet.servers:
        key = likeness(fleet, server), policy.ladder_of(server.name), *shares[server.name]
        alike.setdefault(key, []).append(server)
    loads, rows = policy.loads(fleet), []
    for server, *others in alike.values():
        ladder = policy.ladder_of(server.name)
        utilisation, power = server_load_figures(server, loads[server.name], ladder)
        rows.append(
            [
                f"{server.name} and {len(others)} more" if others else server.name,
                " to ".join(f"{speed:.5g}" for speed in sorted({ladder[0], ladder[-1]})),
                f"{utilisation:.0%}",
                figure(power),
                ", ".join(shares[server.name]) or "unused",
            ]
        )
    print_long_table(["Server", ">Speed", ">Utilisation", ">Power", "Shares"], rows)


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
    if (asked.ladder or asked.smooth) and not got:
        say("No ladder or sequence saved power on this fleet, so the policy has none.")
    if asked.smooth and (
        drawn := [
            a for a, row in policy.routing.items() if len(row) > 1 and a not in policy.sequences
        ]
    ):
        say(f"Routed at random: {shortened(drawn)}. A trace or a fixed beat never gets a sequence.")
