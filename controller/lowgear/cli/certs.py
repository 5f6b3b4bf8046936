"""lowgear certs"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from lowgear.cli.output import json_option, print_json, print_table
from lowgear.cli.remote import Command, channel_errors
from lowgear.errors import InputError

if TYPE_CHECKING:
    from lowgear.control.pki import Issued

_folder_argument = click.argument("folder", type=click.Path(file_okay=False, path_type=Path))


def _days_option(default: int) -> Callable[[Command], Command]:
    days = click.IntRange(1, 36500)
    return click.option(
        "--days", type=days, default=default, show_default=True, help="How long it is valid."
    )


@click.group()
def certs() -> None:
    """Make a CA, and issue the certificates for mutual TLS."""


@certs.command()
@_folder_argument
@_days_option(3650)
@json_option
def init(folder: Path, days: int, as_json: bool) -> None:
    """Make a CA in FOLDER. Give ca.crt to everyone, and ca.key to no one."""
    from lowgear.control.pki import create_authority

    _show([create_authority(folder, days)], as_json)


@certs.command()
@_folder_argument
@click.argument("role", type=click.Choice(["controller", "operator", "server", "balancer"]))
@click.argument("names", metavar="NAME...", nargs=-1, required=True)
@click.option(
    "--host",
    "hosts",
    multiple=True,
    help="A DNS name or IP address at which the controller is dialled. [default: its NAME]",
)
@_days_option(365)
@click.option("--renew", is_flag=True, help="Replace certificates that FOLDER already holds.")
@json_option
def issue(
    folder: Path,
    role: str,
    names: tuple[str, ...],
    hosts: tuple[str, ...],
    days: int,
    renew: bool,
    as_json: bool,
) -> None:
    """Write FOLDER/ROLE-NAME.crt and .key for each NAME.

    A server's or a balancer's NAME is its name in the fleet file.
    """
    from lowgear.control.identity import Identity
    from lowgear.control.pki import Authority

    if hosts and role != "controller":
        raise click.UsageError("Only the controller is dialled, so only it takes --host.")
    with channel_errors():
        authority = Authority(folder)
    identities = [Identity(role, name) for name in dict.fromkeys(names)]
    taken = [path for who in identities for path in authority.paths(who) if path.exists()]
    if taken and not renew:
        raise InputError(f"{taken[0]} exists, so nothing was issued. To replace it, add --renew.")
    _show([authority.issue(identity, hosts, days) for identity in identities], as_json)


def _show(issued: Sequence[Issued], as_json: bool) -> None:
    rows = [[str(one.cert), str(one.key), f"{one.expires:%Y-%m-%dT%H:%M:%SZ}"] for one in issued]
    if as_json:
        print_json([dict(zip(("cert", "key", "expires"), row, strict=True)) for row in rows])
    else:
        print_table(["Certificate", "Private key", "Expires"], rows)
