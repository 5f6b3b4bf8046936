"""The load generator, against a socket that plays the balancer."""

import asyncio
import contextlib

from lowgear.emulation.clock import Clock
from lowgear.emulation.host.protocol import LOOPBACK, encode_reply
from lowgear.emulation.load import LoadGenerator, Request


def test_a_request_waits_for_replies_in_transit_but_never_for_work():
    async def scenario():
        clock, connections, answered = Clock(1.0), asyncio.Queue(), asyncio.Queue()
        server = await asyncio.start_server(lambda _, w: connections.put_nowait(w), LOOPBACK)
        ports = {"web": [server.sockets[0].getsockname()[1]]}
        requests = (Request(number, number, 1.0, "web") for number in range(3))
        load = LoadGenerator(requests, ports, clock, answered.put_nowait, timeout=30)
        load.step(1)
        first, second = await connections.get(), await connections.get()

        clock.depart(0, reply=True)
        load.step(2)
        await asyncio.sleep(0.05)
        assert connections.empty()  # or a balancer would count the first as still open
        for writer in (first, second):
            writer.write(encode_reply("s"))
        third = await connections.get()
        third.write(encode_reply("s"))
        assert [(await answered.get()).server for _ in range(3)] == ["s"] * 3
        for closable in (first, second, third, server):
            closable.close()

    asyncio.run(asyncio.wait_for(scenario(), 30))


def test_clients_keep_a_connection_until_a_request_fails_on_it():
    unavailable = b"HTTP/1.1 503 Service Unavailable\r\ncontent-length: 2\r\n\r\nno"
    replies = iter([encode_reply("ü\r\n"), encode_reply("s"), unavailable, encode_reply("s")])
    carriers = []

    async def balancer(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(ConnectionError, EOFError):
            while await reader.readuntil(b"\r\n\r\n"):
                carriers.append(writer)
                for byte in next(replies):  # a reply may come in parts
                    writer.write(bytes([byte]))
                    await asyncio.sleep(0)

    async def scenario():
        answered = asyncio.Queue()
        with contextlib.closing(await asyncio.start_server(balancer, LOOPBACK)) as server:
            ports = {"web": [server.sockets[0].getsockname()[1]]}
            requests = (Request(number, number, 1.0, "web") for number in range(4))
            record = answered.put_nowait
            load = LoadGenerator(requests, ports, Clock(1.0), record, timeout=30, keep_alive=True)
            with contextlib.closing(load):
                return [load.step(now) or await answered.get() for now in range(4)]

    responses = asyncio.run(asyncio.wait_for(scenario(), 30))
    assert [response.server for response in responses] == ["ü\r\n", "s", None, "s"]
    assert responses[2].failure == "the balancer answered with status 503"
    assert carriers[0] is carriers[1] is carriers[2] is not carriers[3]
