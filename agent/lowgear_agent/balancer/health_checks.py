"""Ask many back ends at once whether they are there.

There is no task, timer or selector entry per back end. Sockets are opened in batches and looked at
a few times, so a stalled event loop cannot make an answer seem late.
"""

from __future__ import annotations

import asyncio
import errno
import os
import socket
from collections.abc import Sequence

from lowgear_agent.balancer.routes import Endpoint
from lowgear_agent.balancer.sockets import LOCAL_ERRORS, is_connected, reset

Results = dict[Endpoint, str | None]  # why it failed, or None if it passed
_Waiting = dict[socket.socket, Endpoint]

_BATCH = 100
_PAUSES = (0.002, 0.018, 0.08, 0.2, 0.3)
_TIMEOUT_SECONDS = sum(_PAUSES)


async def probe(endpoints: Sequence[Endpoint]) -> Results:
    """An endpoint is left out of the results if this host lacked the means to ask it."""
    results: Results = {}
    waiting: _Waiting = {}
    try:
        for start in range(0, len(endpoints), _BATCH):
            batch: _Waiting = {}
            for endpoint in endpoints[start : start + _BATCH]:
                _ask(endpoint, batch, results)
            waiting |= _collect(batch, results)
            await asyncio.sleep(0)
        for pause in _PAUSES:
            if waiting:
                await asyncio.sleep(pause)
                waiting = _collect(waiting, results)
        for endpoint in waiting.values():
            # A UDP service owes no answer to an empty datagram; only a refusal counts against it.
            silent = f"no answer in {_TIMEOUT_SECONDS:g} s"
            results[endpoint] = silent if endpoint.transport == "tcp" else None
    finally:
        for sock in waiting:
            sock.close()
    return results


async def silent_hosts(endpoints: Sequence[Endpoint]) -> Results:
    """The failures among UDP back ends, whose own check cannot tell a sleeping host from a quiet
    service. A host that is awake at least refuses a TCP connection."""
    twins = {endpoint._replace(transport="tcp"): endpoint for endpoint in endpoints}
    return {
        twins[twin]: f"its host may be asleep ({failure})"
        for twin, failure in (await probe(list(twins))).items()
        if failure not in (None, os.strerror(errno.ECONNREFUSED).lower())
    }


def _ask(endpoint: Endpoint, waiting: _Waiting, results: Results) -> None:
    try:
        sock = endpoint.new_socket()
    except OSError:
        return
    error = sock.connect_ex(endpoint.socket_address)
    if not error and endpoint.transport == "udp":
        error = _send_nothing(sock)
    if error in (0, errno.EINPROGRESS):
        waiting[sock] = endpoint
        return
    sock.close()
    if error not in LOCAL_ERRORS:
        results[endpoint] = os.strerror(error).lower()


def _send_nothing(sock: socket.socket) -> int:
    try:
        sock.send(b"")
    except OSError as error:
        return error.errno or errno.EIO
    return 0


def _collect(waiting: _Waiting, results: Results) -> _Waiting:
    """Note the answers that have come, and return the rest."""
    rest = {}
    for sock, endpoint in waiting.items():
        if endpoint.transport == "tcp" and is_connected(sock):
            results[endpoint] = None
        elif error := sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            # A back end that accepts and hangs up at once is there; a refusal has its own code.
            answered = error in (errno.ECONNRESET, errno.EPIPE)
            results[endpoint] = None if answered else os.strerror(error).lower()
        else:
            rest[sock] = endpoint
            continue
        reset(sock)
    return rest
