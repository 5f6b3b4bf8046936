"""Ask back ends for a page. Unlike a connection, that fails when the service hangs."""

from __future__ import annotations

import asyncio
import os
import re
from collections.abc import Mapping

from lowgear_agent.balancer.routes import Endpoint
from lowgear_agent.balancer.sockets import LOCAL_ERRORS

_MOST_AT_ONCE = 500
_STATUS_LINE = re.compile(rb"HTTP/\d\.\d (\d{3})")
_MOST_BYTES = 1 << 16


async def probe_http(paths: Mapping[Endpoint, str], timeout: float) -> dict[Endpoint, str | None]:
    """Why each failed, or None. One is left out if this host lacked the means to ask it."""
    results: dict[Endpoint, str | None] = {}
    turns = asyncio.Semaphore(_MOST_AT_ONCE)

    async def check(endpoint: Endpoint, path: str) -> None:
        try:
            async with turns, asyncio.timeout(timeout):
                results[endpoint] = _verdict(path, await _get(endpoint, path))
        except TimeoutError:
            results[endpoint] = f"no answer to GET {path} in {timeout:g} s"
        except OSError as error:
            if error.errno and error.errno not in LOCAL_ERRORS:
                results[endpoint] = os.strerror(error.errno).lower()

    await asyncio.gather(*(check(endpoint, path) for endpoint, path in paths.items()))
    return results


async def _get(endpoint: Endpoint, path: str) -> bytes:
    """It reads a short page to its end, or the service would log a broken pipe every second."""
    loop, host = asyncio.get_running_loop(), str(endpoint).rpartition("/")[0]
    request = f"GET {path} HTTP/1.0\r\nHost: {host}\r\nUser-Agent: lowgear-agent\r\n\r\n"
    with endpoint.new_socket() as sock:
        await loop.sock_connect(sock, endpoint.socket_address)
        await loop.sock_sendall(sock, request.encode())
        answer = b""
        while len(answer) < _MOST_BYTES and (more := await loop.sock_recv(sock, _MOST_BYTES)):
            answer += more
    return answer


def _verdict(path: str, answer: bytes) -> str | None:
    if (status := _STATUS_LINE.match(answer)) is None:
        return f"no HTTP in the answer to GET {path}"
    return None if 200 <= int(status[1]) < 400 else f"status {int(status[1])} for GET {path}"
