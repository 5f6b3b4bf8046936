"""`lowgear push`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from lowgear.cli.operating.changes import dry_run_option, make_change
from lowgear.cli.operating.push_watch import PushWatch
from lowgear.cli.operating.remote import Remote, message_option, remote_options
from lowgear.cli.options import THRESHOLD, FleetFlags, gear_options, planning_options
from lowgear.cli.output import json_option

if TYPE_CHECKING:
    from lowgear.control.api.client import Client, Progress
    from lowgear_proto.v1.operator_pb2 import Change


@click.command()
@click.argument("first", metavar="FLEET|POLICY", type=click.Path(path_type=Path))
@click.argument("second", metavar="[POLICY|GEARS]", type=click.Path(path_type=Path), required=False)
@dry_run_option
@click.option("--force", is_flag=True, help="Take a policy with no certificate unchecked.")
@click.option(
    "--watch",
    type=THRESHOLD,
    metavar="TIME",
    help="Then wait this long, such as 5min, and roll back if an objective that held is missed.",
)
@message_option
@planning_options
@click.option(
    "--gears/--no-gears",
    default=None,
    help="Follow the load, and let hosts sleep.  [default: the fleet file's `planning`]",
)
@gear_options
@click.option(
    "--watch-only", is_flag=True, help="Keep to one policy, and only log what gears would do."
)
@remote_options
@json_option
def push(
    first: Path,
    second: Path | None,
    dry_run: bool,
    force: bool,
    watch: float | None,
    message: str,
    flags: FleetFlags,
    gears: bool | None,
    spare: int | None,
    min_awake: int | None,
    watch_only: bool,
    remote: Remote,
    as_json: bool,
) -> None:
    """Roll out a fleet, a policy, or both, and wait until it is in force.

    With only a fleet, the controller plans, as the flags and the file's `planning` say. No flag of
    an earlier push is remembered. With only a policy, the fleet in force is meant. A policy with
    no certificate for the fleet is simulated, and refused if it misses an objective.

    With --gears the controller plans gears, unless GEARS names a file from `lowgear plan --gears`.
    A push without gears turns them off, and wakes the hosts that they put to sleep.

    Exits with 0 if it is in force, 1 if it was refused or rolled back, and 3 if that is unknown.
    A dry run exits with 1 if the change would be refused, and --watch if an objective breaks.
    """
    from lowgear.cli.operating.push_contents import GearFlags, read_contents

    if watch and dry_run:
        raise click.UsageError("--watch has nothing to watch in a dry run. Leave one of them out.")
    contents = read_contents(first, second, flags, GearFlags(gears, spare, min_awake, watch_only))
    options = contents.options
    options.dry_run, options.force, options.message = dry_run, force, message
    watcher = None
    if watch:
        watcher = PushWatch(remote.call(lambda client: client.status()), watch, as_json)

    async def request(client: Client, progress: Progress) -> Change:
        change = await client.push(
            contents.fleet, contents.policy, options, progress, gears=contents.gears
        )
        if watcher:
            await watcher.note_stored(client)
        return change

    make_change(remote, request, as_json, watcher.watch if watcher else None)
