"""The load generator, against a socket that plays the balancer."""

import asyncio

from lowgear.emulation.clock import Clock
from lowgear.emulation.host.protocol import LOOPBACK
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
            writer.write(b"s\n")
        third = await connections.get()
        third.write(b"s\n")
        assert [(await answered.get()).server for _ in range(3)] == ["s"] * 3
        for closable in (first, second, third, server):
            closable.close()

    asyncio.run(asyncio.wait_for(scenario(), 30))
