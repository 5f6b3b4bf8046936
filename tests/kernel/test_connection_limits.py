"""The balancer's watch on connection tracking and masquerade ports, against the real limits."""

import contextlib
import socket
from functools import partial
from pathlib import Path

import pytest

from lowgear_agent.balancer.options import RouterSettings
from lowgear_agent.balancer.routers import connection_limits
from lowgear_agent.daemon.metrics import balancer_metrics
from tests.agent.balancer.testbed import Bed, route
from tests.kernel.network import Network, sysctl
from tests.kernel.rig.commands import run
from tests.waiting import until

LIMIT = Path("/proc/sys/net/netfilter/nf_conntrack_max")
FIREWALL = "table inet fw { chain in { type filter hook input priority 0; ct state new accept; }; }"


@pytest.fixture
def bed(tmp_path, monkeypatch):
    monkeypatch.setattr(connection_limits, "COUNT_SECONDS", 0.2)
    with (
        contextlib.closing(Network()) as network,
        network.balancer,
        Bed(network, RouterSettings("nftables", masquerade=True), tmp_path) as bed,
    ):
        yield bed


def metric(balancer, name, **labels):
    for family in balancer_metrics(balancer.report().balancer):
        for sample in family.samples:
            if sample.name == f"lowgear_agent_{name}" and labels.items() <= sample.labels.items():
                return sample.value
    return None


def entries_towards(server):
    entries = Path("/proc/thread-self/net/nf_conntrack").read_text().splitlines()
    return [e for e in entries if e.rpartition(" sport=")[2].startswith(f"{server.endpoint.port} ")]


def open_flows(bed, listener, source, ports):
    with bed.network.clients:
        for port in ports:
            with socket.socket(listener.family, socket.SOCK_DGRAM) as sock:
                sock.bind((str(source), port))
                sock.sendto(b"?", listener.socket_address)


@pytest.mark.parametrize("version", [4, 6])
def test_each_back_ends_ports_are_counted_with_those_of_closed_connections(bed, version):
    balancer, listener = bed.balancer(), bed.listener(version)
    # Now and then the kernel ends a closing connection with a reset. Its entry must stay as long.
    sysctl("net.netfilter.nf_conntrack_tcp_timeout_close", 120)
    a, b = bed.servers("ab", version)
    balancer.apply(route(listener, {a: 0.75, b: 0.25}, sequence="aaab"))
    for _ in range(200):
        bed.connect(listener).close()
    for server, sent in ((a, 150), (b, 50)):
        counted = partial(metric, balancer, "backend_masquerade_ports", server=server.name)
        until(lambda c=counted, s=server: c() == len(entries_towards(s)), seconds=30)
        # The other entries are health checks.
        from_clients = sum(f" dport={listener.port} " in e for e in entries_towards(server))
        assert sent - 5 <= from_clients <= sent
    assert metric(balancer, "conntrack_entries") >= 190
    assert metric(balancer, "conntrack_entries_limit") == int(LIMIT.read_text())
    assert not balancer.report().warnings


def test_the_warning_comes_while_ports_are_left_and_the_limit_is_the_kernels(bed):
    balancer, listener = bed.balancer(), bed.listener(transport="udp")
    sysctl("net.netfilter.nf_conntrack_udp_timeout", 600)
    (a,) = bed.servers("a", transport="udp")
    balancer.apply(route(listener, {a: 1}))
    first, second = bed.network.address("front", 2), bed.network.address("front", 3)
    bed.network.clients.ip(f"address add {second}/24 dev front")
    bed.pick(listener)

    open_flows(bed, listener, first, range(2000, 42000))
    until(lambda: (metric(balancer, "backend_masquerade_ports") or 0) >= 40000)
    assert not balancer.warns_of("masquerade ports")
    open_flows(bed, listener, second, range(2000, 8000))
    until(lambda: balancer.warns_of("masquerade ports towards server 'a'"))
    assert until(lambda: bed.pick(listener)) == "a"

    open_flows(bed, listener, second, range(8000, 48000))  # 86,000 flows in all
    limit = metric(balancer, "masquerade_ports_limit")
    until(lambda: metric(balancer, "backend_masquerade_ports") > 0.98 * limit)
    assert metric(balancer, "backend_masquerade_ports") <= limit


def test_without_masquerading_no_ports_are_reported(bed):
    balancer = bed.balancer(RouterSettings("nftables"))
    balancer.apply(route(bed.listener(), {bed.servers("a")[0]: 1}))
    until(lambda: metric(balancer, "conntrack_entries"))
    assert metric(balancer, "backend_masquerade_ports") is None


@pytest.fixture
def small_table():
    """The limit is the whole kernel's, so only a guest may change it."""
    run("modprobe", "-a", "nf_conntrack", "ip_vs")
    usual = LIMIT.read_text()
    LIMIT.write_text("100")
    yield
    LIMIT.write_text(usual)


@pytest.mark.guest
@pytest.mark.parametrize("router", ["nftables", "ipvs"])
def test_the_warning_comes_before_a_full_table_drops_connections(small_table, bed, router):
    balancer, listener = bed.balancer(RouterSettings(router)), bed.listener()
    sysctl("net.netfilter.nf_conntrack_tcp_timeout_close", 0)
    balancer.apply(route(listener, {bed.servers("a")[0]: 1}))
    if router == "ipvs":  # alone it needs no entry, however many connections it carries
        for _ in range(120):
            bed.connect(listener)
        assert metric(balancer, "conntrack_entries") == 0
        run("nft", "-f", "-", input=FIREWALL)
        sysctl("net.ipv4.vs.conntrack", 1)
    assert not balancer.warns_of("connection-tracking")
    for _ in range(75):
        bed.connect(listener)
    until(lambda: balancer.warns_of("nf_conntrack_max=400"))
    with pytest.raises(TimeoutError):
        for _ in range(30):
            bed.connect(listener)
