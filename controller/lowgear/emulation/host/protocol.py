"""The emulated service's protocol: a line `NUMBER WORK` asks, and the server's name answers."""

from __future__ import annotations

import math
import socket
import struct

LOOPBACK = "127.0.0.1"
MAX_LINE = 1024


def open_socket() -> socket.socket:
    """A TCP socket that resets its connection on closing, as do those that it accepts.

    An orderly close keeps its port for half a minute, and a Mac would run out of ports.
    """
    connection = socket.socket()
    connection.setblocking(False)
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    return connection


def encode_request(number: int, work: float) -> bytes:
    return f"{number} {work!r}\n".encode()


def decode_request(line: bytes) -> tuple[int, float]:
    """Raises ValueError for anything but a request."""
    number, size = line.split()
    work = float(size)
    if not 0 <= work < math.inf:
        raise ValueError(f"not an amount of work: {work}")
    return int(number), work
