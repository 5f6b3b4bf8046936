"""The options that `run` and `probe` take for HAProxy."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from lowgear_agent.balancer.routers.router import Proxy

DEBIANS_SOCKET = Path("/run/haproxy/admin.sock")

_Command = Callable[..., Any]


@dataclass(frozen=True)
class HaproxySettings:
    socket: Path = DEBIANS_SOCKET
    config: Sequence[Path] = ()
    backends: Mapping[str, str] = field(default_factory=dict)
    servers: Mapping[str, str] = field(default_factory=dict)

    def make_router(self, state_dir: Path, *, dry_run: bool) -> Proxy:
        from lowgear_agent.balancer.routers.haproxy.names import NameMap
        from lowgear_agent.balancer.routers.haproxy.router import HaproxyRouter

        names = NameMap(self.backends, self.servers)
        return HaproxyRouter(self.socket, names, self.config, state_dir=state_dir, dry_run=dry_run)


def haproxy_options(*, with_names: bool) -> Callable[[_Command], _Command]:
    """The command gets them as one argument, `haproxy`, which is None if none was given."""

    def decorate(command: _Command) -> _Command:
        @functools.wraps(command)
        def with_settings(
            *,
            haproxy_socket: Path | None,
            haproxy_config: tuple[Path, ...],
            haproxy_backend: tuple[tuple[str, str], ...] = (),
            haproxy_server: tuple[tuple[str, str], ...] = (),
            **others: object,
        ) -> Any:
            socket = haproxy_socket or DEBIANS_SOCKET
            settings = HaproxySettings(
                socket, haproxy_config, dict(haproxy_backend), dict(haproxy_server)
            )
            given = haproxy_socket or haproxy_config or haproxy_backend or haproxy_server
            return command(haproxy=settings if given else None, **others)

        for option in reversed([*_PLACES, *(_NAMES if with_names else ())]):
            option(with_settings)
        return with_settings

    return decorate


def _renaming(text: str) -> tuple[str, str]:
    from lowgear_agent.balancer.routers.haproxy.names import NAME

    ours, _, theirs = text.rpartition("=")
    if not (ours and NAME.fullmatch(theirs)):
        raise click.BadParameter(
            f"{text!r} is not OURS=THEIRS, with only letters, digits and _.:- in HAProxy's name."
        )
    return ours, theirs


_PLACES = (
    click.option(
        "--haproxy-socket",
        type=click.Path(readable=False, path_type=Path),  # the router says how to mend that
        help=f"HAProxy: its `stats socket`, at level admin.  [default: {DEBIANS_SOCKET}]",
    ),
    click.option(
        "--haproxy-config",
        type=click.Path(exists=True, path_type=Path),
        multiple=True,
        help="HAProxy: its configuration, which is only read.  [default: what HAProxy names]",
    ),
)
_NAMES = (
    click.option(
        "--haproxy-backend",
        type=_renaming,
        multiple=True,
        metavar="APPLICATION=BACKEND",
        help="HAProxy: an application's backend, if that has another name.",
    ),
    click.option(
        "--haproxy-server",
        type=_renaming,
        multiple=True,
        metavar="[APPLICATION/]SERVER=NAME",
        help="HAProxy: a server's name there, if that is another.",
    ),
)
