"""Read our table straight from the kernel.

The counters are read every second. For 10,000 back ends `nft list` takes a third of that second,
some versions crash on tables that newer ones made, and pyroute2 has no message for counters.
"""

from __future__ import annotations

import errno
import socket
from collections.abc import Iterator

from lowgear_agent.balancer.routers import netfilter
from lowgear_agent.balancer.routers.netfilter import ATTRIBUTE, Attributes, parse_attributes
from lowgear_agent.balancer.routers.nft.batch import TABLE
from lowgear_agent.errors import AgentError

# From linux/netfilter/nf_tables.h.
_NFTABLES, _INET = 10 << 8, 1
_GET_CHAIN, _GET_RULE, _GET_GENERATION, _GET_OBJECT = 4, 7, 16, 19
_TABLE_NAME = _GENERATION_ID = 1
_CHAIN_NAME = 3
_RULE_CHAIN, _RULE_EXPRESSIONS = 2, 4
_OBJECT_NAME, _OBJECT_TYPE, _OBJECT_DATA = 2, 3, 4
_COUNTER_TYPE, _COUNTER_PACKETS = 1, 2


def generation() -> int:
    """A number that changes whenever anyone changes any table."""
    (message,) = _request(_GET_GENERATION, netfilter.ACK)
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


def _dump(kind: int) -> list[Attributes]:
    name = TABLE.encode() + b"\0"
    only_ours = ATTRIBUTE.pack(ATTRIBUTE.size + len(name), _TABLE_NAME) + name
    # The kernel applies that filter to rules and objects, but not to chains.
    return [item for item in _request(kind, netfilter.DUMP, only_ours) if item[_TABLE_NAME] == name]


def _request(kind: int, flags: int, attributes: bytes = b"") -> list[Attributes]:
    try:
        with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, netfilter.NETLINK_NETFILTER) as sock:
            sock.settimeout(30)
            sock.send(netfilter.encode_request(_NFTABLES | kind, flags, _INET, attributes))
            return list(_replies(sock))
    except OSError as error:
        fix = "Load the nf_tables kernel module."
        if error.errno == errno.EPERM:
            fix = "Run the agent as root, or give it CAP_NET_ADMIN."
        raise AgentError(f"Cannot use nftables: {error.strerror or error}. {fix}") from error


def _replies(sock: socket.socket) -> Iterator[Attributes]:
    while True:
        for message in netfilter.split_replies(sock.recv(1 << 16)):
            if message is None:
                return
            yield parse_attributes(message)


def _text(value: bytes) -> str:
    return value.rstrip(b"\0").decode(errors="replace")
