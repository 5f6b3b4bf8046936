"""Real back ends, real clients and a running balancer, for any router."""

import asyncio
import contextlib
import os
import selectors
import socket
import threading
import time
from ipaddress import ip_address

from lowgear_agent.balancer.options import make_balancer
from lowgear_agent.balancer.routes import Endpoint
from lowgear_agent.balancer.sockets import reset
from lowgear_proto.v1 import agent_pb2 as pb
from tests.waiting import until

PATIENCE = 90  # a guest loads its modules at the first call, and may share its cores


def route(listener, shares, *, application="web", sequence="", weights=None, drained=()):
    """`shares` maps each Server to its share. `sequence` and `weights` go by their names."""
    names = [server.name for server in shares]
    return pb.Route(
        application=application,
        address=str(listener.address),
        port=listener.port,
        protocol=pb.PROTOCOL_TCP if listener.transport == "tcp" else pb.PROTOCOL_UDP,
        backends=[
            pb.Backend(
                server=s.name,
                address=str(s.endpoint.address),
                port=s.endpoint.port,
                share=x,
                weight=(weights or {}).get(s.name),
            )
            for s, x in shares.items()
        ],
        drained=[
            pb.Backend(server=s.name, address=str(s.endpoint.address), port=s.endpoint.port)
            for s in drained
        ],
        sequence=[names.index(name) for name in sequence],
    )


def assignment(*routes, version=None):
    return pb.Assignment(version=version, routing=pb.RoutingAssignment(routes=routes))


def ask(sock):
    """The name of the server at the other end."""
    sock.send(b"?")
    answer = sock.recv(4096)
    if not answer:
        raise ConnectionResetError("closed without an answer")
    return answer.decode()


class Loopback:
    """Where clients, the balancer and servers live. tests/kernel has one made of namespaces."""

    clients = servers = contextlib.nullcontext()
    pause = 0

    def server_address(self, version):
        return ip_address("127.0.0.1" if version == 4 else "::1")

    def listener(self, version=4, transport="tcp"):
        endpoint = Endpoint(self.server_address(version), 0, transport)
        with endpoint.new_socket() as sock:
            sock.bind(endpoint.socket_address)
            return endpoint._replace(port=sock.getsockname()[1])


class Server:
    """Answers every message with its name."""

    def __init__(self, name, endpoint, place):
        self.name, self.endpoint, self._place = name, endpoint, place
        self.last_client = None
        self.start()

    def start(self):
        with self._place:
            self._socket = self.endpoint.new_socket()
        if self.endpoint.transport == "tcp":
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._socket.bind(self.endpoint.socket_address)
        if self.endpoint.transport == "tcp":
            self._socket.listen(1024)
        self.endpoint = self.endpoint._replace(port=self._socket.getsockname()[1])
        self._stop, stopped = socket.socketpair()
        self._thread = threading.Thread(target=self._serve, args=[stopped], daemon=True)
        self._thread.start()

    def stop(self):
        self._stop.close()
        self._thread.join()

    def _serve(self, stopped):
        with selectors.DefaultSelector() as selector:
            selector.register(stopped, selectors.EVENT_READ)
            selector.register(self._socket, selectors.EVENT_READ)
            while stopped not in (ready := [key.fileobj for key, _ in selector.select()]):
                for sock in ready:
                    with contextlib.suppress(OSError):
                        self._handle(sock, selector)
            for key in selector.get_map().values():
                key.fileobj.close()

    def _handle(self, sock, selector):
        if self.endpoint.transport == "udp":
            sock.sendto(self.name.encode(), sock.recvfrom(4096)[1])
        elif sock is self._socket:
            selector.register(sock.accept()[0], selectors.EVENT_READ)
        else:
            with contextlib.suppress(OSError):
                if sock.recv(4096):
                    self.last_client = sock.getpeername()[0]
                    sock.send(self.name.encode())
                    return
            selector.unregister(sock)
            sock.close()


class RunningBalancer:
    """Drives the balancer role from a thread, as the daemon does: one call at a time."""

    def __init__(self, role):
        self._role = role
        self._lock = asyncio.Lock()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._stopping = False
        self._ticks = None

    def start(self):
        self._call(self._role.start)
        self._ticks = asyncio.run_coroutine_threadsafe(self._keep_ticking(), self._loop)

    def apply(self, *routes):
        self._call(self._role.apply, assignment(*routes, version=pb.Version(epoch="e")))

    def fall_back(self, *routes):
        self._call(self._role.apply, assignment(*routes))

    def report(self):
        return self._call(self._role.report)

    def connections(self):
        return {entry.server: entry.connections for entry in self.report().balancer.backends}

    def still_open(self):
        """By server, on those that get no new traffic. None until it has been counted."""
        report = self.report().balancer
        return dict(report.draining.open) if report.HasField("draining") else None

    def probe(self, request):
        return self._call(self._role.probe, request)

    def dead(self):
        return {entry.server for entry in self.report().balancer.backends if not entry.healthy}

    def warns_of(self, text):
        return any(text in warning for warning in self.report().warnings)

    @contextlib.contextmanager
    def frozen(self):
        asyncio.run_coroutine_threadsafe(self._lock.acquire(), self._loop).result(PATIENCE)
        try:
            yield
        finally:
            self._loop.call_soon_threadsafe(self._lock.release)

    def stop(self):
        if self._stopping:
            return
        self._stopping = True
        try:
            if self._ticks:
                self._ticks.result(PATIENCE)
        finally:
            self._call(self._role.close)
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    async def _keep_ticking(self):
        while not self._stopping:
            await self._locked(self._role.tick)
            await asyncio.sleep(self._role.tick_seconds)

    async def _locked(self, method, *arguments):
        async with self._lock:
            return await method(*arguments)

    def _call(self, method, *arguments):
        work = self._locked(method, *arguments)
        return asyncio.run_coroutine_threadsafe(work, self._loop).result(PATIENCE)


class Bed(contextlib.ExitStack):
    """Makes the parts of one test, and ends them with it."""

    def __init__(self, network, settings, state_dir):
        super().__init__()
        self.network, self.settings, self.state_dir = network, settings, state_dir
        self.listener = network.listener

    def balancer(self, settings=None, *, dry_run=False):
        role = make_balancer(settings or self.settings, state_dir=self.state_dir, dry_run=dry_run)
        balancer = RunningBalancer(role)
        self.callback(balancer.stop)
        balancer.start()
        return balancer

    def servers(self, names, version=4, transport="tcp"):
        endpoint = Endpoint(self.network.server_address(version), 0, transport)
        return [self.server(name, endpoint) for name in names]

    def server(self, name, endpoint, place=None):
        server = Server(name, endpoint, place or self.network.servers)
        self.callback(server.stop)
        return server

    def connect(self, listener):
        return self.enter_context(self._connect_to(listener))

    def pick(self, listener):
        """Who answers a new connection."""
        sock = self._connect_to(listener)
        try:
            return ask(sock)
        finally:
            reset(sock)

    def picks(self, listener, count):
        return [self.pick(listener) for _ in range(count)]

    @contextlib.contextmanager
    def load(self, listener):
        """Connect over and over from each of two CPUs. Yields each answer or error so far."""
        outcomes, done = [], threading.Event()

        def hammer(place):
            if hasattr(os, "sched_setaffinity"):
                os.sched_setaffinity(0, [sorted(os.sched_getaffinity(0))[place]])
            deadline = time.monotonic() + 5 * PATIENCE
            while not done.wait(self.network.pause) and time.monotonic() < deadline:
                try:
                    outcomes.append(self.pick(listener))
                except OSError as error:
                    outcomes.append(error)

        threads = [threading.Thread(target=hammer, args=[place]) for place in (0, -1)]
        for thread in threads:
            thread.start()
        try:
            until(lambda: outcomes)
            yield outcomes
        finally:
            done.set()
            for thread in threads:
                thread.join()

    def _connect_to(self, listener):
        with self.network.clients:
            sock = listener.new_socket()
        sock.settimeout(10)
        try:
            sock.connect(listener.socket_address)
        except OSError:
            sock.close()
            raise
        return sock
