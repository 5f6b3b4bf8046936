"""`lowgear push`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING

import click

from lowgear.cli.operating.changes import dry_run_option, make_change
from lowgear.cli.operating.push_watch import PushWatch
from lowgear.cli.operating.remote import Remote, message_option, remote_options
from lowgear.cli.options import THRESHOLD, FleetFlags, planning_options
from lowgear.cli.output import json_option

if TYPE_CHECKING:
    from lowgear.control.api.client import Client, Progress
    from lowgear.fleet.model import Fleet
    from lowgear_proto.v1.operator_pb2 import Change


@click.command()
@click.argument("first", metavar="FLEET|POLICY", type=click.Path(path_type=Path))
@click.argument("second", metavar="[POLICY]", type=click.Path(path_type=Path), required=False)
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
    remote: Remote,
    as_json: bool,
) -> None:
    """Roll out a fleet, a policy, or both, and wait until it is in force.

    With only a fleet, the controller plans, as the flags and the file's `planning` say. No flag of
    an earlier push is remembered. With only a policy, the fleet in force is meant. A policy with
    no certificate for the fleet is simulated, and refused if it misses an objective.

    Exits with 0 if it is in force, 1 if it was refused or rolled back, and 3 if that is unknown.
    A dry run exits with 1 if the change would be refused, and --watch if an objective breaks.
    """
    from lowgear.cli.views import cautions
    from lowgear.control.api.client import PushOptions

    fleet_path, policy_path = (None, first) if not second and _is_policy(first) else (first, second)
    if watch and dry_run:
        raise click.UsageError("--watch has nothing to watch in a dry run. Leave one of them out.")
    if policy_path:
        flags.refuse_planning()
    if not fleet_path and (flags.threshold or flags.violation):
        raise click.UsageError("--threshold and --violation change a fleet, so name its file too.")
    if not fleet_path and flags.balancing:
        raise click.UsageError("--balancing changes a fleet, so name its file too.")
    fleet = flags.read(fleet_path) if fleet_path else None
    documents = _documents(fleet, policy_path)
    options = PushOptions(dry_run=dry_run, force=force, message=message)
    if fleet and not policy_path:
        # Settled here, since the message cannot tell --headroom 0 from no flag.
        cautions.warn_if_smooth_does_not_apply(fleet, flags.planning["smooth"])
        cautions.warn_if_gears_do_not_apply(fleet)
        options.MergeFrom(PushOptions(**vars(fleet.planning.overridden(**flags.planning))))
    watcher = None
    if watch:
        watcher = PushWatch(remote.call(lambda client: client.status()), watch, as_json)

    async def request(client: Client, progress: Progress) -> Change:
        change = await client.push(*documents, options, progress)
        if watcher:
            await watcher.note_stored(client)
        return change

    make_change(remote, request, as_json, watcher.watch if watcher else None)


def _is_policy(path: Path) -> bool:
    from lowgear.files.documents.document import read_document

    content = read_document(path).data
    return isinstance(content, dict) and not content.keys().isdisjoint({"routing", "speeds"})


def _documents(fleet: Fleet | None, policy_path: Path | None) -> tuple[bytes, bytes]:
    """Checked here, where a message can name the line. The fleet takes its traces along."""
    from lowgear.files.policy_file import load_policy, policy_to_json
    from lowgear.files.snapshot import dump_fleet

    policy = load_policy(policy_path, fleet) if policy_path else None
    return (
        dump_fleet(fleet) if fleet else b"",
        json.dumps(policy_to_json(policy)).encode() if policy else b"",
    )
