"""Small things that health checks and the loopback router both do with sockets."""

from __future__ import annotations

import contextlib
import errno
import socket
import struct

_NO_LINGER = struct.pack("ii", 1, 0)

# These say nothing of the back end, nor of forwarded traffic, which needs no socket here.
LOCAL_ERRORS = {
    *(errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM),
    errno.EADDRNOTAVAIL,  # no free port for TCP, or no usable IPv6 source address
    errno.EAGAIN,  # no free port for UDP
    errno.EADDRINUSE,  # no free port, on BSD
    errno.EPERM,  # this host's firewall or sandbox stopped the check
}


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
