"""What the proxy must get right that the kernel routers get for nothing."""

import random
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from lowgear_agent.balancer.options import RouterSettings
from lowgear_agent.errors import Rejected
from tests.agent.balancer.testbed import Bed, Loopback, ask, route


@pytest.fixture
def bed(tmp_path):
    with Bed(Loopback(), RouterSettings("loopback"), tmp_path) as bed:
        yield bed


def read_all(sock):
    return b"".join(iter(lambda: sock.recv(4096), b""))


def reverse_one_request(server):
    """Health checks come here too."""
    while True:
        with server.accept()[0] as sock:
            try:
                request = read_all(sock)
            except ConnectionResetError:
                continue
            if request:
                return sock.sendall(request[::-1])


def test_large_messages_and_a_half_close_pass_intact(bed):
    listener, endpoint = bed.listener(), bed.listener()
    server = bed.enter_context(socket.create_server(endpoint.socket_address))
    server.settimeout(10)
    planned = route(listener, {bed.servers("a")[0]: 1})
    planned.backends[0].port = endpoint.port
    bed.balancer().apply(planned)
    message = random.Random(1).randbytes(16 << 20)
    with ThreadPoolExecutor() as pool:
        pool.submit(reverse_one_request, server)
        client = bed.connect(listener)
        client.sendall(message)
        client.shutdown(socket.SHUT_WR)
        assert read_all(client) == message[::-1]


def test_a_refusal_by_the_back_end_resets_the_client(bed):
    listener, (a,) = bed.listener(), bed.servers("a")
    a.stop()
    bed.balancer().apply(route(listener, {a: 1}))
    with pytest.raises(ConnectionError):
        bed.pick(listener)


def test_a_port_in_use_rejects_the_whole_assignment(bed):
    kept, new, balancer = bed.listener(), bed.listener(), bed.balancer()
    a, b, squatter = bed.servers("abx")
    balancer.apply(route(kept, {a: 1}))
    with pytest.raises(Rejected, match=r"'third': cannot listen on .* in use"):
        balancer.apply(
            route(kept, {b: 1}),
            route(new, {b: 1}, application="second"),
            route(squatter.endpoint, {b: 1}, application="third"),
        )
    assert bed.pick(kept) == "a"
    with pytest.raises(ConnectionRefusedError):
        bed.pick(new)


def test_stopping_ends_its_connections(bed):
    listener, balancer = bed.listener(), bed.balancer()
    balancer.apply(route(listener, {bed.servers("a")[0]: 1}))
    client = bed.connect(listener)
    assert ask(client) == "a"
    balancer.stop()
    with pytest.raises(ConnectionError):
        ask(client)


def test_a_dry_run_prints_only_what_changes_and_listens_nowhere(bed, capsys):
    web, api, (a,) = bed.listener(), bed.listener(), bed.servers(["a\x1b[2J"])
    balancer = bed.balancer(dry_run=True)
    balancer.apply(route(web, {a: 1}), route(api, {a: 1}, application="api"))
    assert f"100.00% to 'a\\x1b[2J' at {a.endpoint}" in capsys.readouterr().out
    balancer.apply(route(web, {a: 1}))
    assert capsys.readouterr().out == f"would stop routing 'api' on {api}\n"
    with pytest.raises(ConnectionRefusedError):
        bed.pick(web)


def test_open_connections_are_the_requests_present_but_udp_has_none(bed):
    listener, balancer = bed.listener(), bed.balancer()
    (a, b), (u,) = bed.servers("ab"), bed.servers("u", 4, "udp")
    udp = route(bed.listener(4, "udp"), {u: 1}, application="dns")
    balancer.apply(route(listener, {a: 1, b: 0}), udp)
    for _ in range(2):
        ask(bed.connect(listener))
    backends = balancer.report().balancer.backends
    assert {b.server: b.present for b in backends if b.HasField("present")} == {"a": 2, "b": 0}
