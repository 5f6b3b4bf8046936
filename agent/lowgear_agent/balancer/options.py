"""What the command line needs of routing. The routers themselves are imported only when used."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import click

from lowgear_agent.errors import AgentError

if TYPE_CHECKING:
    from lowgear_agent.balancer.routers.router import Router
    from lowgear_agent.role import Role

DEFAULT_FIRST_MARK = 0x4C470000
MARKS = 1 << 16

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class RouterSettings:
    router: str
    masquerade: bool = False
    forwarding: str = "nat"
    first_mark: int = DEFAULT_FIRST_MARK


def router_options(command: Callable[..., _Result]) -> Callable[..., _Result]:
    """Add the router's options to a command, which gets them as one argument, `routing`."""

    @click.option(
        "--router",
        type=click.Choice(["nftables", "ipvs", "loopback"]),
        help="Balancer: what carries the traffic.",
    )
    @click.option(
        "--masquerade",
        is_flag=True,
        help="nftables: rewrite the source too, for back ends that do not route through this host.",
    )
    @click.option(
        "--forwarding",
        type=click.Choice(["nat", "direct"]),
        help="IPVS: how packets reach the back ends.  [default: nat]",
    )
    @click.option(
        "--first-mark",
        type=_mark,
        metavar="MARK",
        help=f"IPVS: the first of {MARKS:,} packet marks to use.  "
        f"[default: {DEFAULT_FIRST_MARK:#x}]",
    )
    @functools.wraps(command)
    def with_settings(
        *,
        router: str | None,
        masquerade: bool,
        forwarding: str | None,
        first_mark: int | None,
        **others: object,
    ) -> _Result:
        if masquerade and router != "nftables":
            raise click.UsageError("--masquerade goes with --router nftables.")
        if (forwarding or first_mark) and router != "ipvs":
            raise click.UsageError("--forwarding and --first-mark go with --router ipvs.")
        if router is None:
            return command(routing=None, **others)
        first_mark = first_mark or DEFAULT_FIRST_MARK
        settings = RouterSettings(router, masquerade, forwarding or "nat", first_mark)
        return command(routing=settings, **others)

    return with_settings


def make_balancer(settings: RouterSettings | None, *, state_dir: Path, dry_run: bool) -> Role:
    from lowgear_agent.balancer.role import BalancerRole
    from lowgear_agent.balancer.routers.connection_limits import ConnectionLimits
    from lowgear_agent.balancer.routers.dry_run import DryRunRouter

    if settings is None:
        raise AgentError("A balancer needs a router. Add --router nftables, ipvs or loopback.")
    router = make_router(settings, state_dir)
    if dry_run:
        return BalancerRole(DryRunRouter(router, _means(settings)))
    if settings.router == "loopback":
        return BalancerRole(router)
    needs_conntrack = settings.router == "nftables"
    return BalancerRole(
        router, ConnectionLimits(needs_conntrack=needs_conntrack, masquerade=settings.masquerade)
    )


def make_router(settings: RouterSettings, state_dir: Path) -> Router:
    from lowgear_agent.balancer.routers.lock import RouterLock

    if settings.router == "loopback":
        from lowgear_agent.balancer.routers.loopback import LoopbackRouter

        return LoopbackRouter()
    if sys.platform != "linux":
        raise AgentError(f"--router {settings.router} needs Linux. Here, use --router loopback.")
    if settings.router == "nftables":
        from lowgear_agent.balancer.routers.nftables import NftablesRouter

        return NftablesRouter(RouterLock(state_dir), masquerade=settings.masquerade)
    from lowgear_agent.balancer.routers.ipvs.router import IpvsRouter

    marks = range(settings.first_mark, settings.first_mark + MARKS)
    return IpvsRouter(RouterLock(state_dir), forwarding=settings.forwarding, marks=marks)


def _means(settings: RouterSettings) -> str:
    from lowgear_agent.balancer.routers.nft.table import DESCRIPTION

    return {
        "loopback": "a proxy inside the agent",
        "nftables": f"DNAT{' and masquerading' if settings.masquerade else ''} in {DESCRIPTION}",
        "ipvs": f"marks from {settings.first_mark:#x} set in {DESCRIPTION}, and one IPVS service "
        f"for each back end ({settings.forwarding})",
    }[settings.router]


def _mark(text: str) -> int:
    highest = (1 << 32) - MARKS
    try:
        mark = int(text, 0)
    except ValueError:
        mark = 0
    if not 1 <= mark <= highest:
        raise click.BadParameter(f"{text!r} is not a number from 1 to {highest:#x}.")
    return mark
