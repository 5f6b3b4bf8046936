"""What the command line needs of routing. The routers themselves are imported only when used."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import click

from lowgear_agent.errors import AgentError

if TYPE_CHECKING:
    from lowgear_agent.role import Role

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class RouterSettings:
    router: str


def router_options(command: Callable[..., _Result]) -> Callable[..., _Result]:
    """Add the router's options to a command, which gets them as `routing`."""

    @click.option("--router", type=click.Choice(["loopback"]), help="What carries the traffic.")
    @functools.wraps(command)
    def with_settings(*, router: str | None, **others: object) -> _Result:
        return command(routing=RouterSettings(router) if router else None, **others)

    return with_settings


def make_balancer(settings: RouterSettings | None, *, state_dir: Path, dry_run: bool) -> Role:
    from lowgear_agent.routing.balancer import Balancer
    from lowgear_agent.routing.loopback import LoopbackRouter

    if settings is None:
        raise AgentError("a balancer needs a router: add --router nftables, ipvs or loopback")
    return Balancer(LoopbackRouter())


def restore_router(state_dir: Path, *, dry_run: bool = False) -> list[str]:
    """The loopback router leaves nothing behind."""
    return []
