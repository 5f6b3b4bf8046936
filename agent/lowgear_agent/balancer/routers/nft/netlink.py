"""Read our table straight from the kernel.

The counters are read every second. For 10,000 back ends `nft list` takes a third of that second,
some versions crash on tables that newer ones made, and pyroute2 has no message for counters.
"""

from __future__ import annotations

import errno
import os
import socket
import struct
from collections.abc import Iterator

from lowgear_agent.balancer.routers.nft.batch import TABLE
from lowgear_agent.errors import AgentError

# From linux/netlink.h and linux/netfilter/nf_tables.h.
_NETLINK_NETFILTER, _NFTABLES, _INET = 12, 10 << 8, 1
_REQUEST, _ACK, _DUMP = 0x1, 0x4, 0x300
_ERROR, _DONE = 2, 3
_GET_CHAIN, _GET_RULE, _GET_GENERATION, _GET_OBJECT = 4, 7, 16, 19
_TABLE_NAME = _GENERATION_ID = 1
_CHAIN_NAME = 3
_RULE_CHAIN, _RULE_EXPRESSIONS = 2, 4
_OBJECT_NAME, _OBJECT_TYPE, _OBJECT_DATA = 2, 3, 4
_COUNTER_TYPE, _COUNTER_PACKETS = 1, 2
_HEADER = struct.Struct("=IHHII")
_ATTRIBUTE = struct.Struct("=HH")

_Attributes = dict[int, bytes]


def generation() -> int:
    """A number that changes whenever anyone changes any table."""
    (message,) = _request(_GET_GENERATION, _ACK)
    return int.from_bytes(message[_GENERATION_ID])


def rules() -> dict[str, list[bytes]]:
    """Each chain's rules, in the kernel's encoding. Empty if there is no table."""
    found: dict[str, list[bytes]] = {_text(c[_CHAIN_NAME]): [] for c in _dump(_GET_CHAIN)}
    for rule in _dump(_GET_RULE):
        found.setdefault(_text(rule[_RULE_CHAIN]), []).append(rule[_RULE_EXPRESSIONS])
    return found


def counters() -> dict[str, int]:
    return {
        _text(item[_OBJECT_NAME]): int.from_bytes(
            parse_attributes(item[_OBJECT_DATA])[_COUNTER_PACKETS]
        )
        for item in _dump(_GET_OBJECT)
        if int.from_bytes(item[_OBJECT_TYPE]) == _COUNTER_TYPE
    }


def _dump(kind: int) -> list[_Attributes]:
    name = TABLE.encode() + b"\0"
    only_ours = _ATTRIBUTE.pack(_ATTRIBUTE.size + len(name), _TABLE_NAME) + name
    # The kernel applies that filter to rules and objects, but not to chains.
    return [item for item in _request(kind, _DUMP, only_ours) if item[_TABLE_NAME] == name]


def _request(kind: int, flags: int, attributes: bytes = b"") -> list[_Attributes]:
    body = bytes([_INET, 0, 0, 0]) + attributes
    header = _HEADER.pack(_HEADER.size + len(body), _NFTABLES | kind, _REQUEST | flags, 0, 0)
    try:
        with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_NETFILTER) as sock:
            sock.settimeout(30)
            sock.send(header + body)
            return list(_replies(sock))
    except OSError as error:
        fix = "Load the nf_tables kernel module."
        if error.errno == errno.EPERM:
            fix = "Run the agent as root, or give it CAP_NET_ADMIN."
        raise AgentError(f"Cannot use nftables: {error.strerror or error}. {fix}") from error


def _replies(sock: socket.socket) -> Iterator[_Attributes]:
    while True:
        data, offset = sock.recv(1 << 16), 0
        while offset < len(data):
            length, kind, *_ = _HEADER.unpack_from(data, offset)
            start = offset + _HEADER.size
            if kind in (_ERROR, _DONE):
                if code := -struct.unpack_from("=i", data, start)[0]:
                    raise OSError(code, os.strerror(code))
                return
            yield parse_attributes(data[start + 4 : offset + length])
            offset += (length + 3) & ~3


def parse_attributes(data: bytes) -> _Attributes:
    found, offset = {}, 0
    while offset < len(data):
        length, kind = _ATTRIBUTE.unpack_from(data, offset)
        found[kind & 0x3FFF] = data[offset + _ATTRIBUTE.size : offset + length]
        offset += (length + 3) & ~3
    return found


def _text(value: bytes) -> str:
    return value.rstrip(b"\0").decode(errors="replace")
