"""A TCP relay that can go silent: it then passes nothing on, not even the end of a connection."""

import asyncio
import contextlib


class Cable:
    def __init__(self, address):
        self._host, self._port = address.split(":")
        self._generation = 0
        self._silent = False

    async def listen(self):
        self.server = await asyncio.start_server(self._relay, "127.0.0.1", 0)
        return f"127.0.0.1:{self.server.sockets[0].getsockname()[1]}"

    def go_silent(self):
        self._silent = True
        self._generation += 1

    def come_back(self):
        """Only new connections work, as when a firewall has forgotten the old ones."""
        self._silent = False
        self._generation += 1

    async def _relay(self, reader, writer):
        generation = self._generation

        def carries():
            return not self._silent and generation == self._generation

        with contextlib.suppress(OSError, asyncio.CancelledError), contextlib.closing(writer):
            far_reader, far_writer = await asyncio.open_connection(self._host, self._port)
            with contextlib.closing(far_writer):
                await asyncio.gather(
                    _copy(reader, far_writer, carries), _copy(far_reader, writer, carries)
                )


async def _copy(reader, writer, carries):
    with contextlib.suppress(OSError):
        while data := await reader.read(65536):
            if carries():
                writer.write(data)
    if carries():
        writer.close()
