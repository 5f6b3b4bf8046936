"""`lowgear schema`: the fleet file's JSON Schema."""

from __future__ import annotations

import click

from lowgear.cli.output import print_json


@click.command()
@click.option("--json", is_flag=True, expose_value=False, help="The output is JSON in any case.")
def schema() -> None:
    """Print the fleet file's JSON Schema, for editors."""
    from lowgear.files.fleet_schema import fleet_schema

    print_json(fleet_schema())
