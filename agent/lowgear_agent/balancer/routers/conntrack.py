"""Read the kernel's connection-tracking table, in this network namespace."""

from __future__ import annotations

import asyncio
import functools
import os
import socket
import struct
import time
from collections import Counter
from collections.abc import Container, Iterator
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

from lowgear_agent.balancer.routers.nft.netlink import parse_attributes
from lowgear_agent.balancer.routes import Endpoint, Transport

_SYSCTLS = Path("/proc/sys/net/netfilter")
_SHARE_OF_A_CORE = 0.1  # while reading the entries

# From linux/netlink.h and linux/netfilter/nfnetlink_conntrack.h.
_NETLINK_NETFILTER, _GET_ENTRIES, _REQUEST_DUMP = 12, 1 << 8 | 1, 0x301
_ERROR, _DONE = 2, 3
_REPLY_TUPLE = 2
_ADDRESSES, _PROTOCOL = 1, 2
_SOURCE_V4, _DESTINATION_V4, _SOURCE_V6, _DESTINATION_V6 = 1, 2, 3, 4
_PROTOCOL_NUMBER, _SOURCE_PORT = 1, 2
_PORT_BYTES = 8  # as an attribute, with its padding
_HEADER = struct.Struct("=IHHII")
_ATTRIBUTE = struct.Struct("=HH")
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

    A port is taken while any entry expects replies to it, whoever made that entry. The table can
    hold millions, so this works in short turns, and does not use pyroute2, which decodes every
    field. /proc/net/nf_conntrack is for root only. Raises OSError.
    """
    by_address: Counter[tuple[Endpoint, bytes]] = Counter()
    loop = asyncio.get_running_loop()
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_NETFILTER) as sock:
        sock.setblocking(False)
        sock.send(_HEADER.pack(_HEADER.size + 4, _GET_ENTRIES, _REQUEST_DUMP, 0, 0) + bytes(4))
        done = False
        while not done:
            began = time.thread_time()
            tuples = list(_reply_tuples(await loop.sock_recv(sock, 1 << 16)))
            done = None in tuples
            for reply, count in Counter(tuples).items():
                if reply and (ends := _ends(reply)) and ends[0] in backends:
                    by_address[ends] += count
            await asyncio.sleep((time.thread_time() - began) * (1 / _SHARE_OF_A_CORE - 1))
    ports: Counter[Endpoint] = Counter()
    for (backend, _), count in by_address.items():
        ports[backend] = max(ports[backend], count)
    return ports


def _reply_tuples(data: bytes) -> Iterator[bytes | None]:
    """Each entry's reply tuple less the port that ends it, and None after the last entry."""
    offset = 0
    while offset < len(data):
        length, kind, *_ = _HEADER.unpack_from(data, offset)
        start, end = offset + _HEADER.size, offset + length
        if kind in (_ERROR, _DONE):
            if code := -struct.unpack_from("=i", data, start)[0]:
                raise OSError(code, os.strerror(code))
            yield None
            return
        start += 4
        while start < end:
            size, kind = _ATTRIBUTE.unpack_from(data, start)
            if kind & 0x3FFF == _REPLY_TUPLE:
                yield data[start + _ATTRIBUTE.size : start + size - _PORT_BYTES]
                break
            start += (size + 3) & ~3
        offset += (length + 3) & ~3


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
