"""Read the kernel's connection-tracking table, in this network namespace."""

from __future__ import annotations

import asyncio
import functools
import socket
import time
from collections import Counter
from collections.abc import AsyncIterator, Container
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

from lowgear_agent.balancer.routers import netfilter
from lowgear_agent.balancer.routers.netfilter import ATTRIBUTE, TYPE_MASK, parse_attributes
from lowgear_agent.balancer.routes import Endpoint, Transport

_SYSCTLS = Path("/proc/sys/net/netfilter")
_SHARE_OF_A_CORE = 0.1  # while reading the entries

# From linux/netfilter/nfnetlink_conntrack.h.
_GET_ENTRIES = 1 << 8 | 1
_REPLY_TUPLE, _STATUS, _PROTOCOL_INFO = 2, 3, 4
_TCP_INFO = _TCP_STATE = 1
_DESTINATION_NAT = 1 << 5
_OPEN_STATES = range(1, 6)  # SYN_SENT to CLOSE_WAIT, in which an answer may still come
_ADDRESSES, _PROTOCOL = 1, 2
_SOURCE_V4, _DESTINATION_V4, _SOURCE_V6, _DESTINATION_V6 = 1, 2, 3, 4
_PROTOCOL_NUMBER, _SOURCE_PORT = 1, 2
_PORT_BYTES = 8  # as an attribute, with its padding
_TRANSPORTS: dict[int, Transport] = {socket.IPPROTO_TCP: "tcp", socket.IPPROTO_UDP: "udp"}


class TableUse(NamedTuple):
    entries: int
    limit: int  # 0 for none


def table_use() -> TableUse | None:
    """None if the kernel does not say, as when nf_conntrack is not loaded."""
    try:
        entries = int((_SYSCTLS / "nf_conntrack_count").read_text())
        return TableUse(entries, int((_SYSCTLS / "nf_conntrack_max").read_text()))
    except (OSError, ValueError):
        return None


async def ports_in_use(backends: Container[Endpoint]) -> Counter[Endpoint]:
    """How many source ports towards each back end are taken, on the address that has most taken.

    A port is taken while any entry expects replies to it, whoever made that entry. Raises OSError.
    """
    by_address: Counter[tuple[Endpoint, bytes]] = Counter()
    async for entries in _dump():
        for reply, count in Counter(map(_reply_tuple, entries)).items():
            if reply and (ends := _ends(reply)) and ends[0] in backends:
                by_address[ends] += count
    ports: Counter[Endpoint] = Counter()
    for (backend, _), count in by_address.items():
        ports[backend] = max(ports[backend], count)
    return ports


async def open_connections(backends: Container[Endpoint]) -> Counter[Endpoint]:
    """The connections and UDP flows that each was given, and that go on. Raises OSError."""
    counts: Counter[Endpoint] = Counter()
    async for entries in _dump():
        for entry in entries:
            reply = _reply_tuple(entry)
            if reply and (ends := _ends(reply)) and ends[0] in backends and _is_open(entry):
                counts[ends[0]] += 1
    return counts


async def _dump() -> AsyncIterator[list[bytes]]:
    """Every entry. The table can hold millions, so this works in short slices.

    It does not use pyroute2, which decodes every field. /proc/net/nf_conntrack is for root only.
    """
    loop = asyncio.get_running_loop()
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, netfilter.NETLINK_NETFILTER) as sock:
        sock.setblocking(False)
        sock.send(netfilter.encode_request(_GET_ENTRIES, netfilter.DUMP))
        done = False
        while not done:
            began = time.thread_time()
            entries = list(netfilter.split_replies(await loop.sock_recv(sock, 1 << 16)))
            done = None in entries
            yield list(filter(None, entries))
            await asyncio.sleep((time.thread_time() - began) * (1 / _SHARE_OF_A_CORE - 1))


def _is_open(entry: bytes) -> bool:
    fields = parse_attributes(entry)
    if not int.from_bytes(fields[_STATUS]) & _DESTINATION_NAT:  # a health check, for one
        return False
    tcp = parse_attributes(fields.get(_PROTOCOL_INFO, b"")).get(_TCP_INFO)
    return tcp is None or parse_attributes(tcp)[_TCP_STATE][0] in _OPEN_STATES


def _reply_tuple(entry: bytes) -> bytes | None:
    """An entry's reply tuple, less the port that ends it. The other fields are left unread."""
    start = 0
    while start < len(entry):
        size, kind = ATTRIBUTE.unpack_from(entry, start)
        if kind & TYPE_MASK == _REPLY_TUPLE:
            return entry[start + ATTRIBUTE.size : start + size - _PORT_BYTES]
        start += (size + 3) & ~3
    return None


@functools.lru_cache(maxsize=1 << 14)
def _ends(reply: bytes) -> tuple[Endpoint, bytes] | None:
    """Who sends these replies, and to which address."""
    parts = parse_attributes(reply)
    addresses, protocol = parse_attributes(parts[_ADDRESSES]), parse_attributes(parts[_PROTOCOL])
    transport = _TRANSPORTS.get(int.from_bytes(protocol.get(_PROTOCOL_NUMBER, b"")))
    if transport is None:
        return None
    source = ip_address(addresses.get(_SOURCE_V4) or addresses[_SOURCE_V6])
    destination = addresses.get(_DESTINATION_V4) or addresses[_DESTINATION_V6]
    return Endpoint(source, int.from_bytes(protocol[_SOURCE_PORT]), transport), destination
