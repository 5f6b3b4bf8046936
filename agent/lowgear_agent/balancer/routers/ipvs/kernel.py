"""Read and change IPVS."""

from __future__ import annotations

import os
import socket
from collections.abc import Awaitable, Iterable
from ipaddress import ip_address
from pathlib import Path
from typing import TypeVar

from pyroute2.ipvs import AsyncIPVS, IPVSDest, IPVSService
from pyroute2.netlink.exceptions import NetlinkError

from lowgear_agent.balancer.routers.ipvs.services import Destination, IpvsChange, Listing, Service
from lowgear_agent.errors import AgentError

# Our services carry this as their persistence time-out, which IPVS stores and, as they are not
# persistent, never uses. Unlike a list on disk, it cannot outlive them or be lost before them.
SIGNATURE = 0x4C47

# One read of this file gives what would take a netlink request for every service.
_LISTING = Path("/proc/thread-self/net/ip_vs")
_FORWARDING_NAMES = {"Masq": "nat", "Route": "direct"}
_FORWARDING_CODES = {"nat": 0, "Local": 1, "Tunnel": 2, "direct": 3}
_FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
_NETMASKS = {4: "255.255.255.255", 6: "128.0.0.0"}  # for IPv6, the prefix length in its first byte

_Result = TypeVar("_Result")


class Ipvs:
    def __init__(self) -> None:
        self._socket: AsyncIPVS | None = None
        self._last_seen: dict[int, list[Destination]] | None = None
        self._ours: list[Service] = []

    @staticmethod
    def is_loaded() -> bool:
        return _LISTING.exists()

    async def listing(self) -> Listing:
        if not self.is_loaded():
            raise AgentError("IPVS is not loaded. Run `modprobe ip_vs`, or use --router nftables.")
        found = parse_listing(_LISTING.read_text())
        if found != self._last_seen:
            self._ours = await _checked("list services", self._signed_services())
            self._last_seen = found
        ours = {
            service: [d for d in found[service.mark] if d.address.version == service.ip_version]
            for service in self._ours
            if service.mark in found
        }
        return Listing(ours, found.keys())

    async def perform(self, steps: Iterable[IpvsChange]) -> None:
        for step in steps:
            await _checked(f"{step.action} service {step.service.mark:#x}", self._perform(step))

    def close(self) -> None:
        if self._socket:
            self._socket.close()
            self._socket = None

    async def _netlink(self) -> AsyncIPVS:
        if self._socket is None:
            self._socket = AsyncIPVS()
            await self._socket.setup_endpoint()
        return self._socket

    async def _signed_services(self) -> list[Service]:
        netlink = await self._netlink()
        found = [message.get("service") for message in await netlink.service("dump")]
        return [
            Service(service.get("fwmark"), 6 if service.get("af") == socket.AF_INET6 else 4)
            for service in found
            if service.get("fwmark")
            and service.get("timeout") == SIGNATURE
            and not service.get("flags")["flags"] & 1  # persistent
        ]

    async def _perform(self, step: IpvsChange) -> None:
        netlink = await self._netlink()
        service = IPVSService(
            af=_FAMILIES[step.service.ip_version],
            fwmark=step.service.mark,
            netmask=_NETMASKS[step.service.ip_version],
            sched_name="rr",
            timeout=SIGNATURE,
        )
        if step.action != "change":
            await netlink.service("add" if step.action == "create" else "del", service=service)
        if step.destination:
            # In pyroute2 "update" deletes, and leaving fwd_method out means direct routing.
            destination = IPVSDest(
                addr=str(step.destination.address),
                port=step.destination.port,
                weight=step.destination.weight,
                fwd_method=_FORWARDING_CODES[step.destination.forwarding],
            )
            verb = "add" if step.action == "create" else "set"
            await netlink.dest(verb, service=service, dest=destination)


def parse_listing(text: str) -> dict[int, list[Destination]]:
    """The destinations of every fwmark service in /proc/net/ip_vs."""
    services: dict[int, list[Destination]] = {}
    current = None
    for words in map(str.split, text.splitlines()):
        if words[0] != "->":
            current = services.setdefault(int(words[1], 16), []) if words[0] == "FWM" else None
        elif current is not None:
            host, _, port = words[1].rpartition(":")
            address = ip_address(host.strip("[]") if ":" in host else int(host, 16))
            forwarding = _FORWARDING_NAMES.get(words[2], words[2])
            weight, active, inactive = map(int, words[3:6])
            current.append(
                Destination(address, int(port, 16), forwarding, weight, active + inactive, active)
            )
    return services


async def _checked(action: str, work: Awaitable[_Result]) -> _Result:
    try:
        return await work
    except NetlinkError as error:
        raise AgentError(f"IPVS would not {action}: {os.strerror(error.code)}") from error
    except OSError as error:
        raise AgentError(f"IPVS would not {action}: {error.strerror}") from error
