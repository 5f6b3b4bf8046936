"""`lowgear pause` and `lowgear resume`."""

from __future__ import annotations

import click

from lowgear.cli.operating.changes import warn_of_unreached
from lowgear.cli.operating.remote import Remote, as_dict, message_option, remote_options
from lowgear.cli.output import json_option, print_json, say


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
    """End a pause: go back to the planned speeds."""
    _set_paused(False, message, remote, as_json)


def _set_paused(paused: bool, message: str, remote: Remote, as_json: bool) -> None:
    result = remote.call(lambda client: client.set_paused(paused, message))
    if as_json:
        print_json(as_dict(result))
    elif paused:
        say("Paused: servers run at full speed until `lowgear resume`.")
    else:
        say("Resumed: servers run at their planned speeds.")
    warn_of_unreached(result)
