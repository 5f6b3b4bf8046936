"""The emulated service's HTTP: `GET /NUMBER/WORK/APPLICATION` asks, and its name answers."""

from __future__ import annotations

import math
import re
import socket
import struct
from typing import NamedTuple
from urllib.parse import quote, unquote

LOOPBACK = "127.0.0.1"
END_OF_HEAD = b"\r\n\r\n"
MAX_MESSAGE = 4096
# Each takes two files here and two in a router; a Mac allows a process 10,240.
MAX_UNANSWERED = 4000
MAX_IDLE = 100  # connections that the clients keep to one port

_REQUEST = re.compile(rb"GET /(\d+)/([^/ ]+)/(\S+) HTTP/1\.1\r\n")
_STATUS = re.compile(rb"HTTP/1\.[01] (\d{3})")
_LENGTH = re.compile(rb"\r\ncontent-length: *(\d+)", re.IGNORECASE)


class Question(NamedTuple):
    number: int
    work: float
    application: str


def open_socket() -> socket.socket:
    """A TCP socket that resets its connection on closing, as do those that it accepts.

    An orderly close keeps its port for half a minute, and a Mac would run out of ports.
    """
    connection = socket.socket()
    connection.setblocking(False)
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    return connection


def encode_request(number: int, work: float, application: str) -> bytes:
    path = f"/{number}/{work!r}/{quote(application, safe='')}"
    return f"GET {path} HTTP/1.1\r\nHost: {LOOPBACK}\r\n\r\n".encode()


def decode_request(message: bytes) -> Question:
    """Raises ValueError for anything but a request."""
    if not (parts := _REQUEST.match(message)):
        raise ValueError("not a request")
    work = float(parts[2])
    if not 0 <= work < math.inf:
        raise ValueError(f"not an amount of work: {work}")
    return Question(int(parts[1]), work, unquote(parts[3]))


def encode_reply(server: str) -> bytes:
    body = server.encode()
    return b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body)


def decode_reply(received: bytes) -> str | None:
    """The server's name, or None if more is to come. A router's own answer is a ConnectionError."""
    head, complete, body = received.partition(END_OF_HEAD)
    if not complete:
        return None
    status, length = _STATUS.match(head), _LENGTH.search(head)
    if status and status[1] != b"200":
        raise ConnectionError(f"the balancer answered with status {status[1].decode()}")
    if not (status and length):
        raise ConnectionError("the answer was not the service's")
    return body.decode() if len(body) >= int(length[1]) else None
