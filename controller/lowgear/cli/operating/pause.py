"""`lowgear pause` and `lowgear resume`."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING

import click

from lowgear.cli.operating.changes import warn_of_unreached
from lowgear.cli.operating.remote import Remote, as_dict, message_option, remote_options
from lowgear.cli.output import json_option, print_json, say
from lowgear.errors import LowgearError

if TYPE_CHECKING:
    from lowgear.control.api.client import Client
    from lowgear_proto.v1.operator_pb2 import Result


@click.command()
@message_option
@remote_options
@json_option
def pause(message: str, remote: Remote, as_json: bool) -> None:
    """Put every server at full speed, and stop re-planning, until `resume`.

    Gears stop shifting, and the hosts that they put to sleep wake, unless they are drained.
    """
    _set_paused(True, message, remote, as_json)


@click.command()
@message_option
@remote_options
@json_option
def resume(message: str, remote: Remote, as_json: bool) -> None:
    """End a pause: go back to the planned speeds. Under gears, hosts may sleep again."""
    _set_paused(False, message, remote, as_json)


def _set_paused(paused: bool, message: str, remote: Remote, as_json: bool) -> None:
    async def ask(client: Client) -> tuple[Result, bool]:
        result = await client.set_paused(paused, message)
        with suppress(LowgearError):  # it is done, and this only chooses the words
            return result, (await client.status()).entry.gears == "on"
        return result, False

    result, has_gears = remote.call(ask)
    if as_json:
        print_json(as_dict(result))
    elif paused:
        wake = "sleeping hosts wake unless they are drained, and " if has_gears else ""
        say(f"Paused: {wake}servers run at full speed until `lowgear resume`.")
    elif has_gears:
        say("Resumed: gears follow the load, and hosts may sleep again.")
    else:
        say("Resumed: servers run at their planned speeds.")
    warn_of_unreached(result)
