"""The service on real sockets and files. The tests play the agent, and move time by hand."""

import asyncio
import contextlib
import math
import socket

import pytest

from lowgear.emulation.clock import Clock
from lowgear.emulation.host.cpufreq import POLICY, Driver, build_tree
from lowgear.emulation.host.protocol import MAX_MESSAGE, encode_request
from lowgear.emulation.host.service import serving
from lowgear.emulation.sandbox import open_sandbox
from lowgear.emulation.topology import EmulatedHost, free_ports
from lowgear_agent.server.durations import parse_durations
from tests.builders import server


class ManualClock(Clock):
    time = 0.0

    def now(self):
        return self.time


def write_speed(root, text):
    with (root / POLICY / "scaling_setspeed").open("r+") as file:
        file.write(text)


class Bench:
    def __init__(self, host, service, clock, agent):
        self.host, self.service, self.clock, self.agent = host, service, clock, agent

    async def send(self, line):
        reader, writer = await asyncio.open_connection("127.0.0.1", self.host.port)
        writer.write(line)
        self.writer = writer
        return reader

    async def count(self):
        return await asyncio.wait_for(asyncio.get_running_loop().sock_recv(self.agent, 99), 30)

    async def told(self, count):
        while await self.count() != count:
            pass  # an earlier count may be repeated

    def step(self, time, write=None):
        if write:
            write_speed(self.host.sysfs, f"{write}000000\n")
        self.clock.time = time
        self.service.step(time)


@contextlib.asynccontextmanager
async def open_bench(time_scale=1.0, **settings):
    with open_sandbox() as sandbox, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as agent:
        host = EmulatedHost(server(low=1, high=4, **settings), sandbox.folder, next(free_ports()))
        build_tree(host.sysfs, host.server)
        write_speed(host.sysfs, "1000000\n")
        agent.bind(str(host.socket))
        agent.setblocking(False)
        clock = ManualClock(time_scale)
        async with serving(host, clock) as service:
            yield Bench(host, service, clock, agent)


@pytest.mark.parametrize(
    ("written_at", "delay", "busy"),
    [
        (None, 0, 8),  # nobody raises the speed
        (0.01, 0, 2),  # an answer to the count takes effect from the count
        (0.01, 1, 1 + 7 / 4),  # but for the switching delay
        (4, 0, 4 + 4 / 4),  # any other change takes effect when it is written
    ],
)
def test_a_request_is_served_at_the_speed_in_the_tree(written_at, delay, busy):
    async def scenario():
        async with open_bench(switch_delay=delay) as bench:
            reply = await bench.send(encode_request(7, 8.0, "web"))
            await bench.told(b"1")
            if written_at:
                bench.step(written_at, write=4)
            bench.step(10)
            assert await reply.readline() == b"HTTP/1.1 200 OK\r\n"
            await bench.told(b"0")
            assert bench.service.usage(10).busy == pytest.approx(busy)

    asyncio.run(scenario())


def test_the_agent_hears_each_duration_in_real_seconds_under_its_application():
    async def scenario():
        async with open_bench(time_scale=0.1, cores=2) as bench:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as agent:
                agent.bind(f"{bench.host.socket}.durations")
                agent.settimeout(30)
                for number, application in enumerate(["ü/a b", "web"], 1):
                    bench.step(number)
                    await bench.send(encode_request(number, 6.0 - number, application))
                    await bench.told(b"%d" % number)
                bench.step(6)
                heard = dict(parse_durations(agent.recv(4096)) for _ in range(2))
                assert heard == {"ü/a b": [0.5], "web": [0.4]}

    asyncio.run(scenario())


@pytest.mark.parametrize(
    "junk",
    [
        b"GET / HTTP/1.1\r\nHost: a\r\n\r\n",
        encode_request(1, math.nan, "web"),
        encode_request(1, -2, "web"),
        b"9" * MAX_MESSAGE,
    ],
    ids=["page", "nan", "negative", "endless"],
)
def test_health_checks_and_junk_are_not_requests(junk):
    async def scenario():
        async with open_bench() as bench:
            await bench.send(b"")
            bench.writer.close()
            reply = await bench.send(junk)
            with pytest.raises(ConnectionResetError):
                await reply.read()
            bench.step(1)
            assert await bench.count() == b"0"

    asyncio.run(scenario())


@pytest.mark.parametrize(
    ("steps", "text", "speed"),
    [
        ((), "1234567\n", 1.234567),
        ((), "99000000\n", 4),
        ((), "5\n", 1),
        ((), "fast\n", 4),
        ((1, 1.1, 4), "1100000\n", 1.1),
        ((1, 1.1, 4), "1100001\n", 4),
        ((1, 1.1, 4), "9000000\n", 4),
    ],
)
def test_the_driver_clamps_and_rounds_up_like_the_kernel(tmp_path, steps, text, speed):
    host = server(low=1, high=4, steps=steps)
    build_tree(tmp_path, host)
    write_speed(tmp_path, text)
    with contextlib.closing(Driver(tmp_path, host)) as driver:
        assert driver.speed() == speed
