"""`probe --router haproxy`."""

from __future__ import annotations

from dataclasses import asdict

import click

from lowgear_agent.balancer.haproxy_options import HaproxySettings
from lowgear_agent.cli.options import print_json
from lowgear_proto.logs import escaped


def probe_haproxy(settings: HaproxySettings, *, as_json: bool) -> int:
    """Returns the exit status."""
    import asyncio

    from lowgear_agent.balancer.routers.haproxy.probe import examine_haproxy

    findings = asyncio.run(examine_haproxy(settings.socket, settings.config))
    if as_json:
        print_json(asdict(findings))
        return 1 if findings.obstacles else 0
    lines = [f"HAProxy answers on {settings.socket}, at level admin."]
    for backend in findings.backends:
        use = (
            f", for `balancing: {backend.balancing}` in the fleet file" if backend.balancing else ""
        )
        lines += [
            f"Backend {backend.name}",
            f"  servers: {', '.join(backend.servers)}",
            f"  balance: {backend.algorithm or 'unknown'}{use}",
            *(f"  note:    {note}" for note in backend.notes),
        ]
    lines += [f"Note: {note}" for note in findings.notes]
    lines += [f"In the way: {obstacle}" for obstacle in findings.obstacles]
    click.echo("\n".join(map(escaped, lines)))
    if findings.additions:
        click.echo(
            "\nAdd these lines to their sections, above any other `http-request` and "
            "`http-response` rules, and reload HAProxy:"
        )
        click.echo(f"\n{findings.additions}")
    else:
        click.echo("\nIts configuration has every line that Lowgear asks for.")
    return 1 if findings.obstacles else 0
