"""What routing costs: the loopback proxy, health checks, failover, and nftables swaps.

The nftables rows need root, and run in a network namespace of their own.
"""

import asyncio
import contextlib
import ctypes
import multiprocessing
import os
import socket
import statistics
import tempfile
import time
from ipaddress import ip_address
from pathlib import Path

import psutil

from benchmarks.support.results import Row, report, under
from lowgear_agent.balancer.health import HealthMonitor
from lowgear_agent.balancer.options import RouterSettings, make_balancer, make_router
from lowgear_agent.balancer.routers.loopback import LoopbackRouter
from lowgear_agent.balancer.routes import Backend, Endpoint, Route
from lowgear_agent.balancer.sockets import reset
from lowgear_proto.file_limit import raise_file_limit
from lowgear_proto.v1 import agent_pb2 as pb
from tests.agent.harness import free_port

LOCALHOST = ip_address("127.0.0.1")
CONNECTIONS = 5000
CLONE_NEWNET = 0x40000000


def listen(backlog=1024):
    sock = socket.create_server(("127.0.0.1", 0), backlog=backlog)
    return sock, Endpoint(LOCALHOST, sock.getsockname()[1], "tcp")


@contextlib.contextmanager
def child(function, *arguments):
    process = multiprocessing.get_context("fork").Process(target=function, args=arguments)
    process.start()
    try:
        yield psutil.Process(process.pid)
    finally:
        process.kill()
        process.join()


def echo(server):
    while True:
        with server.accept()[0] as sock, contextlib.suppress(OSError):
            sock.send(sock.recv(64))


async def lowgear_proxy(listener, backend):
    await LoopbackRouter().apply([Route("web", listener, (Backend("a", backend, 1),))])
    await asyncio.Event().wait()


async def streams_proxy(listener, backend):
    """The peer: the usual way to write a proxy with asyncio."""

    async def copy(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while data := await reader.read(65536):
                writer.write(data)
                await writer.drain()

    async def relay(reader, writer):
        answers, requests = await asyncio.open_connection(*backend.socket_address)
        await asyncio.gather(copy(reader, requests), copy(answers, writer))

    await (await asyncio.start_server(relay, *listener.socket_address)).serve_forever()


def round_trip(endpoint):
    began = time.perf_counter()
    with socket.create_connection(endpoint.socket_address) as sock:
        sock.send(b"?")
        sock.recv(64)
    return time.perf_counter() - began


def proxy_cost(proxy, backend):
    """Seconds of CPU for each connection, and the median delay that it adds."""
    listener = Endpoint(LOCALHOST, free_port(), "tcp")
    with child(lambda: asyncio.run(proxy(listener, backend))) as process:
        time.sleep(1)
        before = sum(process.cpu_times()[:2])
        delays = [round_trip(listener) - round_trip(backend) for _ in range(CONNECTIONS)]
        return (sum(process.cpu_times()[:2]) - before) / CONNECTIONS, statistics.median(delays)


def proxy_row():
    server, backend = listen()
    with server, child(echo, server):
        (cpu, delay), (peer, _) = (proxy_cost(p, backend) for p in (lowgear_proxy, streams_proxy))
    measured = (
        f"{cpu * 1e6:.0f} µs of CPU, {cpu / peer:.2f} of the peer's; adds {delay * 1e3:.2f} ms"
    )
    return Row("Loopback router, one connection", measured, "less than asyncio streams", cpu < peer)


async def health_row(count=2000, seconds=5):
    """On loopback this pays for the back ends' half of each handshake too."""
    raise_file_limit()
    servers = [listen() for _ in range(count)]
    monitor = HealthMonitor()
    backends = tuple(Backend(f"s{n}", each, 1 / count) for n, (_, each) in enumerate(servers))
    await monitor.watch([Route("web", servers[0][1], backends)])
    before = time.process_time()
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(monitor.run(), seconds)
    share = (time.process_time() - before) / seconds
    met = share < 0.15 and not monitor.outages
    for sock, _ in servers:
        sock.close()
    return Row(f"Health checks, {count:,} back ends", f"{share:.1%} of a core", "under 15%", met)


async def failover_seconds(silent):
    """The worst case: it dies just after a check."""
    (dying, first), (living, second) = listen(backlog=4), listen()
    backends = [
        pb.Backend(server=name, address="127.0.0.1", port=endpoint.port, share=0.5)
        for name, endpoint in [("dying", first), ("living", second)]
    ]
    route = pb.Route(address="127.0.0.1", port=free_port(), protocol=pb.PROTOCOL_TCP)
    route.backends.extend(backends)
    balancer = make_balancer(RouterSettings("loopback"), state_dir=Path(), dry_run=False)
    await balancer.apply(pb.Assignment(routing=pb.RoutingAssignment(routes=[route])))
    await balancer.start()
    await asyncio.sleep(0.01)
    fillers = [first.new_socket() for _ in range(16 * silent)]  # a full backlog drops packets
    for sock in fillers:
        sock.connect_ex(first.socket_address)
    if not silent:
        dying.close()
    began = time.monotonic()
    while (await balancer.report()).balancer.backends[0].healthy and time.monotonic() < began + 10:
        await asyncio.sleep(balancer.tick_seconds)
        await balancer.tick()
    seconds = time.monotonic() - began
    await balancer.close()
    for sock in [dying, living, *fillers]:
        reset(sock)
    return seconds


def failover_row(how, silent):
    seconds = asyncio.run(failover_seconds(silent))
    return under(f"Failover from a back end that {how}", seconds, 3, "{:.1f} s")


def large_routes(count, tilt):
    """Applications of 40 back ends each. No packet is sent to these addresses."""
    weights = [1 + tilt * i for i in range(40)]
    first = ip_address("2001:db8::1")
    return [
        Route(
            f"app{a}",
            Endpoint(first, 1 + a, "tcp"),
            tuple(
                Backend(f"s{i}", Endpoint(first + 1 + a * 40 + i, 80, "tcp"), w / sum(weights))
                for i, w in enumerate(weights)
            ),
        )
        for a in range(count // 40)
    ]


async def timed(work):
    began = time.perf_counter()
    await work
    return time.perf_counter() - began


async def nftables_row(count, limit):
    with tempfile.TemporaryDirectory() as folder:
        router = make_router(RouterSettings("nftables"), Path(folder))
        await router.start()
        first = await timed(router.apply(large_routes(count, 0)))
        swap = statistics.median(
            [await timed(router.apply(large_routes(count, t))) for t in (1, 2, 3)]
        )
        counters = await timed(router.connections())
        await router.close()
    measured = f"swap {swap:.2f} s, first load {first:.2f} s, counters {counters * 1e3:.0f} ms"
    return Row(f"nftables, {count:,} back ends", measured, f"swap under {limit} s", swap < limit)


def main():
    rows = [proxy_row(), asyncio.run(health_row())]
    rows += [failover_row("refuses", silent=False), failover_row("goes silent", silent=True)]
    if psutil.LINUX and os.geteuid() == 0 and ctypes.CDLL(None).unshare(CLONE_NEWNET) == 0:
        rows += [asyncio.run(nftables_row(2000, 0.5)), asyncio.run(nftables_row(10_000, 2))]
    else:
        print("Left out the nftables rows, which need root on Linux.")
    report(rows)


if __name__ == "__main__":
    main()
