"""What the command line needs of routing. The routers themselves are imported only when used."""

from __future__ import annotations

import functools
import re
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import click

from lowgear_agent.balancer.haproxy_options import HaproxySettings, haproxy_options
from lowgear_agent.errors import AgentError

if TYPE_CHECKING:
    from lowgear_agent.balancer.routers.router import Router
    from lowgear_agent.role import Role

DEFAULT_FIRST_MARK = 0x4C470000
MARKS = 1 << 16

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class HttpChecks:
    paths: Mapping[str, str] = field(default_factory=dict)  # by application; "" stands for all
    timeout: float = 2.0

    def path_for(self, application: str) -> str | None:
        return self.paths.get(application, self.paths.get(""))


@dataclass(frozen=True)
class RouterSettings:
    router: str
    masquerade: bool = False
    forwarding: str = "nat"
    first_mark: int = DEFAULT_FIRST_MARK
    http_checks: HttpChecks = field(default_factory=HttpChecks)
    haproxy: HaproxySettings = field(default_factory=HaproxySettings)


def router_options(command: Callable[..., _Result]) -> Callable[..., _Result]:
    """Add the router's options to a command, which gets them as one argument, `routing`."""

    @click.option(
        "--router",
        type=click.Choice(["haproxy", "nftables", "ipvs", "loopback"]),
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
    @click.option(
        "--http-check",
        "pages",
        type=_page,
        multiple=True,
        metavar="[APPLICATION=]PATH",
        help="nftables and IPVS: check back ends by asking for this page, such as /healthz.",
    )
    @click.option(
        "--http-check-timeout",
        type=click.FloatRange(0.1, 10),
        metavar="SECONDS",
        help=f"How long that page may take.  [default: {HttpChecks.timeout:g}]",
    )
    @haproxy_options(with_names=True)
    @functools.wraps(command)
    def with_settings(
        *,
        router: str | None,
        masquerade: bool,
        forwarding: str | None,
        first_mark: int | None,
        pages: tuple[tuple[str, str], ...],
        http_check_timeout: float | None,
        haproxy: HaproxySettings | None,
        **others: object,
    ) -> _Result:
        if masquerade and router != "nftables":
            raise click.UsageError("--masquerade goes with --router nftables.")
        if (forwarding or first_mark) and router != "ipvs":
            raise click.UsageError("--forwarding and --first-mark go with --router ipvs.")
        if haproxy and router != "haproxy":
            raise click.UsageError("The --haproxy options go with --router haproxy.")
        if pages and router in ("haproxy", None):
            raise click.UsageError(
                "--http-check goes with --router nftables or ipvs. HAProxy has `option httpchk`."
            )
        if http_check_timeout and not pages:
            raise click.UsageError("--http-check-timeout goes with --http-check.")
        if router is None:
            return command(routing=None, **others)
        first_mark = first_mark or DEFAULT_FIRST_MARK
        checks = HttpChecks(dict(pages), http_check_timeout or HttpChecks.timeout)
        settings = RouterSettings(
            router,
            masquerade,
            forwarding or "nat",
            first_mark,
            checks,
            haproxy or HaproxySettings(),
        )
        return command(routing=settings, **others)

    return with_settings


def make_balancer(
    settings: RouterSettings | None, *, state_dir: Path, dry_run: bool, interval: float = 1.0
) -> Role:
    """`interval` is the seconds between two rounds of checks and repairs."""
    from lowgear_agent.balancer.health import HealthMonitor
    from lowgear_agent.balancer.role import BalancerRole
    from lowgear_agent.balancer.routers.connection_limits import ConnectionLimits
    from lowgear_agent.balancer.routers.dry_run import DryRunRouter

    if settings is None:
        raise AgentError("A balancer needs a router. Add --router haproxy, nftables or ipvs.")
    if settings.router == "haproxy":
        return BalancerRole(
            settings.haproxy.make_router(state_dir, dry_run=dry_run), interval=interval
        )
    router, health = make_router(settings, state_dir), HealthMonitor(settings.http_checks, interval)
    if dry_run:
        return BalancerRole(
            DryRunRouter(router, _means(settings)), health=health, interval=interval
        )
    if settings.router == "loopback":
        return BalancerRole(router, health=health, interval=interval)
    needs_conntrack = settings.router == "nftables"
    limits = ConnectionLimits(needs_conntrack=needs_conntrack, masquerade=settings.masquerade)
    return BalancerRole(router, limits, health, interval)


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


def _page(text: str) -> tuple[str, str]:
    if not (parts := re.fullmatch(r"(?:([^/].*?)=)?(/[!-~]*)", text)):
        raise click.BadParameter(f"{text!r} is no path without spaces. Write /healthz or web=/ok.")
    return parts[1] or "", parts[2]
