"""Three network namespaces, joined to nothing else: clients - balancer - servers."""

import ctypes
import itertools
import os
import threading
from ipaddress import ip_address
from pathlib import Path

from lowgear_agent.balancer.routes import Endpoint
from tests.kernel.rig.commands import run

CLONE_NEWNET = 0x40000000
CURRENT = "/proc/thread-self/ns/net"
PREFIXES = {"front": ("192.0.2.", "2001:db8:1::"), "back": ("198.51.100.", "2001:db8:2::")}

libc = ctypes.CDLL(None, use_errno=True)


def checked(result):
    if result:
        raise OSError(ctypes.get_errno(), "the kernel tests need root, to make network namespaces")


def sysctl(name, value):
    Path("/proc/sys", *name.split(".")).write_text(str(value))


class Namespace:
    """`with` moves this thread into it, and so the sockets, threads and processes that it makes."""

    def __init__(self):
        self._came_from = threading.local()
        outer = os.open(CURRENT, os.O_RDONLY)
        checked(libc.unshare(CLONE_NEWNET))
        self._descriptor = os.open(CURRENT, os.O_RDONLY)
        self.path = f"/proc/{os.getpid()}/fd/{self._descriptor}"
        sysctl("net.ipv6.conf.default.accept_dad", 0)
        checked(libc.setns(outer, CLONE_NEWNET))
        os.close(outer)

    def __enter__(self):
        self._came_from.descriptor = os.open(CURRENT, os.O_RDONLY)
        checked(libc.setns(self._descriptor, CLONE_NEWNET))

    def __exit__(self, *_):
        checked(libc.setns(self._came_from.descriptor, CLONE_NEWNET))
        os.close(self._came_from.descriptor)

    def ip(self, *commands):
        with self:
            run("ip", "-batch", "-", input="\n".join(commands))

    def close(self):
        os.close(self._descriptor)


class Network:
    """On each link the balancer is host 1 and the other end is host 2."""

    def __init__(self, pause=0):
        self.pause = pause  # between one client's connections, under load
        self.clients, self.balancer, self.servers = Namespace(), Namespace(), Namespace()
        self._ports = itertools.count(1000)
        ends = {"front": self.clients, "back": self.servers}
        self.balancer.ip(
            *(f"link add {link} type veth peer {link} netns {ends[link].path}" for link in ends),
            *_configure("front", 1),
            *_configure("back", 1),
        )
        for link, namespace in ends.items():
            routes = [f"route add default via {prefix}1" for prefix in PREFIXES[link]]
            namespace.ip(*_configure(link, 2), *routes)
        with self.balancer:
            sysctl("net.ipv4.ip_forward", 1)
            sysctl("net.ipv6.conf.all.forwarding", 1)

    def address(self, link, host, version=4):
        return ip_address(f"{PREFIXES[link][version == 6]}{host}")

    def server_address(self, version):
        return self.address("back", 2, version)

    def listener(self, version=4, transport="tcp"):
        return Endpoint(self.address("front", 1, version), next(self._ports), transport)

    def close(self):
        for namespace in (self.clients, self.balancer, self.servers):
            namespace.close()


def _configure(link, host):
    four, six = PREFIXES[link]
    return [
        "link set lo up",
        f"link set {link} up",
        f"address add {four}{host}/24 dev {link}",
        f"address add {six}{host}/64 dev {link} nodad",
    ]
