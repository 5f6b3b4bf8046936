"""What keeps correct kernel rules from carrying traffic. The agent changes none of it."""

from __future__ import annotations

import time
from collections.abc import Sequence
from pathlib import Path

import psutil

from lowgear_agent.balancer.routes import Route, endpoints_of
from lowgear_agent.errors import Rejected

_FORWARDING = {4: "net.ipv4.ip_forward", 6: "net.ipv6.conf.all.forwarding"}
_REMEMBER_SECONDS = 300


def refuse_loopback_backends(routes: Sequence[Route]) -> None:
    for route in routes:
        for backend in route.backends:
            if backend.endpoint.address.is_loopback and not route.listener.address.is_loopback:
                raise Rejected(
                    f"Application {route.application!r}, server {backend.server!r}: the kernel "
                    f"does not route outside traffic to {backend.endpoint.address}; "
                    "give the address of one of the server's interfaces"
                )


def forwarding_warnings(routes: Sequence[Route]) -> list[str]:
    in_use = {route.listener.address.version for route in routes}
    off = [version for version in sorted(in_use) if _sysctl(_FORWARDING[version]) == "0"]
    local = _local_addresses() if off else set()
    return [
        f"{_FORWARDING[version]} is 0, so other hosts' connections cannot pass; set it to 1"
        for version in off
        if {str(e.address) for e in endpoints_of(routes) if e.address.version == version} - local
    ]


def ipvs_warnings(routes: Sequence[Route]) -> list[str]:
    absent = {str(route.listener.address) for route in routes} - _local_addresses()
    warnings = [
        f"{address} is not an address of this host, and IPVS gets no traffic for it until it is"
        for address in sorted(absent)
    ]
    if _sysctl("net.ipv4.vs.conn_reuse_mode") == "0":
        warnings.append(
            "net.ipv4.vs.conn_reuse_mode is 0, so a client that reuses a port skips the weights "
            "and can reach a removed back end; set it to 1"
        )
    return warnings


class Repairs:
    """Keeps each repair in the agent's warnings long enough for an operator to see it."""

    def __init__(
        self, advice: str = "look for a firewall or balancer tool that flushes everything"
    ) -> None:
        self._advice = advice
        self._times: dict[str, float] = {}

    def note(self, what: str) -> None:
        self._times[what] = time.monotonic()

    def warnings(self) -> list[str]:
        return [
            f"Another program changed {what}, and the agent put it right; {self._advice}"
            for what, when in self._times.items()
            if time.monotonic() - when < _REMEMBER_SECONDS
        ]


def _local_addresses() -> set[str]:
    return {entry.address for entries in psutil.net_if_addrs().values() for entry in entries}


def _sysctl(name: str) -> str | None:
    try:
        return Path("/proc/sys", *name.split(".")).read_text().strip()
    except OSError:
        return None
