"""Small things that health checks and the loopback router both do with sockets."""

from __future__ import annotations

import contextlib
import resource
import socket
import struct

_NO_LINGER = struct.pack("ii", 1, 0)
_OPEN_FILES = (1 << 20, 1 << 16, 10_240)  # macOS refuses more than the last, whatever it reports


def is_connected(sock: socket.socket) -> bool:
    try:
        sock.getpeername()
    except OSError:
        return False
    return True


def reset(sock: socket.socket) -> None:
    """Close with a reset, which tells the peer at once and leaves nothing in TIME_WAIT."""
    with contextlib.suppress(OSError):  # macOS refuses options once the peer has reset
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)
    sock.close()


def allow_many_sockets() -> None:
    """Raise the limit on open files, often 1,024 or 256, as far as this process may."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in _OPEN_FILES:
        limit = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        if soft == resource.RLIM_INFINITY or limit <= soft:
            return
        with contextlib.suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (limit, hard))
            return
