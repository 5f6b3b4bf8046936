"""Watch the kernel's limits on connections, at which it silently drops new ones.

They are the size of the conntrack table, and the source ports for masquerading. The agent changes
neither.
"""

from __future__ import annotations

import asyncio
import time
from collections.abc import Mapping, Sequence

from lowgear_agent.balancer.routers import conntrack
from lowgear_agent.balancer.routes import Endpoint, Route, endpoints_of

MASQUERADE_PORTS = 65536 - 1024  # whatever net.ipv4.ip_local_port_range says
WARN_AT = 0.7  # the same as in deploy/prometheus/alerts.yml
COUNT_SECONDS = 15.0  # between counts of the ports; a closed connection keeps its own for 120 s

_SHORTER_TIME_OUTS = "lower net.netfilter.nf_conntrack_tcp_timeout_time_wait"


class ConnectionLimits:
    def __init__(self, *, needs_conntrack: bool, masquerade: bool) -> None:
        """IPVS needs no conntrack, but a full table drops its packets too if a firewall uses it."""
        self._needs_conntrack = needs_conntrack
        self._masquerade = masquerade
        self._routes: Sequence[Route] = ()
        self._counting: asyncio.Task[None] | None = None
        self._count_at = 0.0
        self._count_failure: str | None = None
        self.table: conntrack.TableUse | None = None
        self.ports: Mapping[Endpoint, int] = {}  # a back end is absent while its use is unknown

    def refresh(self, routes: Sequence[Route]) -> None:
        """Returns at once. The ports are counted in the background, for that can take seconds."""
        self._routes = routes
        self.table = conntrack.table_use()
        if self._counting and self._counting.done():
            counted, self._counting = self._counting, None
            counted.result()
        if self._masquerade and routes and not self._counting and time.monotonic() > self._count_at:
            self._counting = asyncio.create_task(self._count_ports())

    def warnings(self) -> list[str]:
        """They hold no figure that moves, since the agent logs each new text."""
        warnings = [table_warning(self.table), ports_warning(self._routes, self.ports)]
        if self.table is None and self._needs_conntrack and self._routes:
            warnings.append(
                "Cannot read net.netfilter.nf_conntrack_count and nf_conntrack_max, so a full "
                "connection-tracking table would go unnoticed; let the agent read /proc/sys/net"
            )
        return [warning for warning in (*warnings, self._count_failure) if warning]

    async def close(self) -> None:
        if self._counting:
            self._counting.cancel()
            await asyncio.wait([self._counting])

    async def _count_ports(self) -> None:
        backends = endpoints_of(self._routes)
        try:
            in_use = await conntrack.ports_in_use(backends)
        except OSError as error:
            self.ports = {}
            self._count_failure = (
                f"Cannot count the masquerade ports in use ({error.strerror}), so running out "
                "would go unnoticed; run `modprobe nf_conntrack_netlink`"
            )
        else:
            self.ports = {backend: in_use[backend] for backend in backends}
            self._count_failure = None
        self._count_at = time.monotonic() + COUNT_SECONDS


def table_warning(table: conntrack.TableUse | None) -> str | None:
    if table is None or not table.limit or table.entries < WARN_AT * table.limit:
        return None
    return (
        f"The connection-tracking table is at least {WARN_AT:.0%} full, and at {table.limit:,} "
        "entries the kernel drops new connections; run `sysctl -w "
        f"net.netfilter.nf_conntrack_max={4 * table.limit}`, or {_SHORTER_TIME_OUTS}"
    )


def ports_warning(routes: Sequence[Route], ports: Mapping[Endpoint, int]) -> str | None:
    short = {
        backend.endpoint: backend.server
        for route in routes
        for backend in route.backends
        if ports.get(backend.endpoint, 0) >= WARN_AT * MASQUERADE_PORTS
    }
    if not short:
        return None
    endpoint, server = next(iter(short.items()))
    others = f" (and {len(short) - 1} more back ends)" if len(short) > 1 else ""
    sooner = (
        _SHORTER_TIME_OUTS
        if endpoint.transport == "tcp"
        else "lower net.netfilter.nf_conntrack_udp_timeout and nf_conntrack_udp_timeout_stream"
    )
    return (
        f"At least {WARN_AT:.0%} of the {MASQUERADE_PORTS:,} masquerade ports towards server "
        f"{server!r} at {endpoint}{others} are taken, and without a free one the kernel drops new "
        f"connections; {sooner}, add a balancer, or route replies through this one and drop "
        "--masquerade"
    )
