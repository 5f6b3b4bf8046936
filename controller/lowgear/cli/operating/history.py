"""`lowgear history` and `lowgear rollback`."""

from __future__ import annotations

import click

from lowgear.cli.operating.changes import dry_run_option, make_change
from lowgear.cli.operating.remote import (
    Remote,
    as_dict,
    figure,
    message_option,
    planning_of,
    remote_options,
)
from lowgear.cli.output import json_option, print_json, print_table, say

_LARGEST = 2**32 - 1


@click.command()
@click.option(
    "-n",
    "--limit",
    type=click.IntRange(0, _LARGEST),
    metavar="N",
    default=20,
    show_default=True,
    help="Show the latest N entries; 0 shows all.",
)
@remote_options
@json_option
def history(limit: int, remote: Remote, as_json: bool) -> None:
    """Show who changed what, when, and how it ended."""
    found = remote.call(lambda client: client.history(limit))
    if as_json:
        print_json(as_dict(found))
    elif not found.entries:
        say("Nothing has been pushed yet.")
    else:
        print_table(
            [
                *(">Rev", "When (UTC)", "Who", "What", "Policy", "Planned with"),
                *(">Power", "Outcome", "Why"),
            ],
            (
                [
                    str(entry.revision),
                    entry.time.replace("T", " ").removesuffix("Z"),
                    entry.who,
                    entry.action,
                    ", ".join(filter(None, dict.fromkeys([entry.method, entry.assurance]))),
                    planning_of(entry),
                    figure(entry, "power", ",.1f"),
                    entry.outcome,
                    "; ".join(filter(None, [entry.message, entry.reason])),
                ]
                for entry in found.entries
            ),
        )


@click.command()
@click.argument("revision", type=click.IntRange(1, _LARGEST), required=False)
@dry_run_option
@message_option
@remote_options
@json_option
def rollback(
    revision: int | None, dry_run: bool, message: str, remote: Remote, as_json: bool
) -> None:
    """Roll out an earlier revision's fleet and policy again.

    The default is the last one that an operator applied before the latest. Exits as push does.
    """
    from lowgear_proto.v1.operator_pb2 import RollbackRequest

    request = RollbackRequest(revision=revision or 0, dry_run=dry_run, message=message)
    make_change(remote, lambda client, progress: client.rollback(request, progress), as_json)
