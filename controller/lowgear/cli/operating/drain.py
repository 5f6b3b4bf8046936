"""`lowgear drain` and `lowgear undrain`."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

import click

from lowgear.cli.operating.changes import Sequel, dry_run_option, make_change
from lowgear.cli.operating.remote import Remote, message_option, remote_options
from lowgear.cli.options import DURATION
from lowgear.cli.output import json_option, printable, progress_bar
from lowgear.control.errors import OutcomeUnknownError, UnreachableError
from lowgear.errors import LowgearError
from lowgear.text import listed, shortened

if TYPE_CHECKING:
    from lowgear.control.api.client import Client
    from lowgear_proto.v1.operator_pb2 import AgentStatus, Change

_servers_argument = click.argument(
    "servers", metavar="SERVER...", type=printable, nargs=-1, required=True
)
timeout_option = click.option(
    "--timeout",
    type=DURATION,
    default="1min",
    show_default=True,
    help="How long to wait for the last requests, once the rollout has ended.",
)


@click.command()
@_servers_argument
@timeout_option
@dry_run_option
@click.option("--force", is_flag=True, help="Also if the others cannot keep the objectives.")
@message_option
@remote_options
@json_option
def drain(
    servers: tuple[str, ...],
    timeout: float,
    dry_run: bool,
    force: bool,
    message: str,
    remote: Remote,
    as_json: bool,
) -> None:
    """Take servers out of service, and wait until their last request has ended.

    Nothing sends them traffic until `undrain`. Exits with 0 once they are empty, with 1 if the
    drain was refused or something is still open, and with 3 if that is unknown. Run it again to
    wait on.
    """
    from lowgear_proto.v1.operator_pb2 import SetDrainedRequest

    async def then(client: Client, change: Change) -> Sequel:
        if dry_run:
            return Sequel(
                {}, "" if change.assurance else f"Already drained: {listed(set(servers))}."
            )
        return _outcome(await until_empty(client, set(servers), timeout))

    request = SetDrainedRequest(
        servers=servers, drained=True, dry_run=dry_run, force=force, message=message
    )
    make_change(
        remote,
        lambda client, progress: client.set_drained(request, progress),
        as_json,
        then,
        is_drain=True,
    )


@click.command()
@_servers_argument
@dry_run_option
@click.option("--force", is_flag=True, help="Also if their services do not answer.")
@message_option
@remote_options
@json_option
def undrain(
    servers: tuple[str, ...],
    dry_run: bool,
    force: bool,
    message: str,
    remote: Remote,
    as_json: bool,
) -> None:
    """Put drained servers back, once their services answer. Exits as push does.

    One that sleeps is woken first.
    """
    from lowgear_proto.v1.operator_pb2 import SetDrainedRequest

    async def then(_: Client, change: Change) -> Sequel:
        return Sequel(
            {}, "" if change.assurance else f"Already in service: {listed(set(servers))}."
        )

    request = SetDrainedRequest(servers=servers, dry_run=dry_run, force=force, message=message)
    make_change(
        remote,
        lambda client, progress: client.set_drained(request, progress),
        as_json,
        then,
        is_drain=True,
    )


async def until_empty(
    client: Client, servers: Collection[str], timeout: float
) -> Mapping[str, AgentStatus]:
    """Returns how those drained servers stand, once they are empty or the time is up."""
    agents: Mapping[str, AgentStatus] = {}
    try:
        with progress_bar() as progress:
            async for status in client.statuses(timeout):
                agents = {
                    a.name: a for a in status.agents if a.state == "drained" and a.name in servers
                }
                if back := set(servers) - agents.keys():
                    raise LowgearError(
                        f"Someone has undrained {listed(back)}. See `lowgear history`."
                    )
                if not _busy(agents):
                    break
                progress(f"Waiting for {listed(_busy(agents))} to empty", 0.0)
    except UnreachableError as error:
        raise OutcomeUnknownError(
            f"The drain is in force, but may not have ended. {error} Run it again to wait on."
        ) from error
    return agents


def still_open(agents: Mapping[str, AgentStatus]) -> str:
    """Empty if all are known to be empty."""
    return shortened(
        [
            f"{agents[name].open:,} on {name}"
            if agents[name].open
            else f"unknown on {name} ({agents[name].uncounted})"
            for name in _busy(agents)
        ]
    )


def _outcome(agents: Mapping[str, AgentStatus]) -> Sequel:
    counts = {
        name: agent.open if agent.HasField("open") else None for name, agent in agents.items()
    }
    if not (left := still_open(agents)):
        return Sequel({"open": counts}, f"Drained, with nothing left open: {listed(agents)}.")
    return Sequel(
        {"open": counts},
        f"The drain has not ended. Requests or connections still open: {left}. "
        "It stays in force; run it again to wait on.",
        is_failure=True,
    )


def _busy(agents: Mapping[str, AgentStatus]) -> list[str]:
    return [name for name, agent in agents.items() if agent.open or not agent.HasField("open")]
