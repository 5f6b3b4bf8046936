"""The service of test_client_in_servers.py, as WSGI and as ASGI. It imports a copy of the client.

/hold answers with its pid at once, and goes on streaming until the file `release` exists.
"""

import asyncio
import os
import sys
import time
from pathlib import Path

from client import AsgiMiddleware, RequestCounter, WsgiMiddleware

RELEASE = Path("release")
counter = RequestCounter()


class Download:
    """Can be sent only by sendfile, except under gevent, which has none."""

    def __init__(self):
        self._file = Path("download").open("rb")  # noqa: SIM115
        self.fileno, self.close = self._file.fileno, self._file.close
        self.seek, self.tell = self._file.seek, self._file.tell

    def read(self, size):
        assert "gevent" in sys.modules, "the server did not recognise its own file wrapper"
        return self._file.read(size)


def hold():
    yield b"%d\n" % os.getpid()
    while not RELEASE.exists():
        time.sleep(0.02)
    yield b"done"


def wsgi_app(environ, start_response):
    start_response("200 OK", [("Content-Type", "text/plain")])
    if environ["PATH_INFO"] == "/file":
        return environ["wsgi.file_wrapper"](Download())
    return hold() if environ["PATH_INFO"] == "/hold" else [b"hello"]


async def asgi_app(scope, receive, send):
    if scope["type"] == "lifespan":
        for phase in ("startup", "shutdown"):
            await receive()
            Path(f"{phase}-{os.getpid()}").touch()
            await send({"type": f"lifespan.{phase}.complete"})
    elif scope["type"] == "websocket":
        await receive()
        await send({"type": "websocket.accept"})
        await receive()
    else:
        await send({"type": "http.response.start", "status": 200})
        if held := scope["path"] == "/hold":
            pid = b"%d\n" % os.getpid()
            await send({"type": "http.response.body", "body": pid, "more_body": True})
            while not RELEASE.exists():
                await asyncio.sleep(0.02)
        await send({"type": "http.response.body", "body": b"done" if held else b"hello"})


wsgi = WsgiMiddleware(wsgi_app, counter)
asgi = AsgiMiddleware(asgi_app, counter)

with counter:  # many services warm up before they fork
    pass
