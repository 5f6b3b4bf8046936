"""The `lowgear-agent` command. Each subcommand imports what it needs when it runs."""

from __future__ import annotations

from typing import Any

import click

from lowgear_agent.cli.hardware import measure, probe
from lowgear_agent.cli.run import restore, run
from lowgear_agent.errors import AgentError
from lowgear_proto.errors import ChannelError
from lowgear_proto.logs import escaped


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (AgentError, ChannelError) as error:
            raise click.ClickException(escaped(str(error))) from error


@click.group(
    cls=_Commands,
    commands=[run, probe, measure, restore],
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
)
@click.version_option(package_name="lowgear")
def main() -> None:
    """Set a server's CPU speed, or route a balancer's traffic, as Lowgear has planned."""
