"""The framing of netfilter's netlink messages, which nftables and conntrack share. No I/O."""

from __future__ import annotations

import os
import struct
from collections.abc import Iterator

# From linux/netlink.h.
NETLINK_NETFILTER = 12
ACK, DUMP = 0x4, 0x300
ATTRIBUTE = struct.Struct("=HH")  # length, type
TYPE_MASK = 0x3FFF
_REQUEST, _ERROR, _DONE = 0x1, 2, 3
_HEADER = struct.Struct("=IHHII")
_NFGENMSG_BYTES = 4

Attributes = dict[int, bytes]


def encode_request(kind: int, flags: int, family: int = 0, attributes: bytes = b"") -> bytes:
    body = bytes([family, 0, 0, 0]) + attributes
    return _HEADER.pack(_HEADER.size + len(body), kind, _REQUEST | flags, 0, 0) + body


def split_replies(data: bytes) -> Iterator[bytes | None]:
    """Each message's attributes, and None after the last. Raises OSError for an error message."""
    offset = 0
    while offset < len(data):
        length, kind, *_ = _HEADER.unpack_from(data, offset)
        start = offset + _HEADER.size
        if kind in (_ERROR, _DONE):
            if code := -struct.unpack_from("=i", data, start)[0]:
                raise OSError(code, os.strerror(code))
            yield None
            return
        yield data[start + _NFGENMSG_BYTES : offset + length]
        offset += (length + 3) & ~3


def parse_attributes(data: bytes) -> Attributes:
    found, offset = {}, 0
    while offset < len(data):
        length, kind = ATTRIBUTE.unpack_from(data, offset)
        found[kind & TYPE_MASK] = data[offset + ATTRIBUTE.size : offset + length]
        offset += (length + 3) & ~3
    return found
