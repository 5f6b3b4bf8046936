"""The balancer's role when an assignment, its router or its own host is at fault."""

import asyncio
import errno
import socket

import pytest

from lowgear_agent.balancer.options import RouterSettings
from lowgear_agent.balancer.role import BalancerRole
from lowgear_agent.balancer.routers.loopback import LoopbackRouter
from lowgear_agent.errors import AgentError, Rejected
from lowgear_proto.v1 import agent_pb2 as pb
from tests.agent.balancer.testbed import Bed, Loopback, RunningBalancer, route
from tests.waiting import until


class FailingRouter(LoopbackRouter):
    def __init__(self):
        super().__init__()
        self.broken, self.repairs = set(), 0

    async def apply(self, routes):
        self._fail("apply")
        await super().apply(routes)

    async def maintain(self):
        self.repairs += 1
        self._fail("maintain")
        return await super().maintain()

    async def connections(self):
        self._fail("connections")
        return await super().connections()

    def _fail(self, call):
        if call in self.broken:
            raise AgentError(f"{call} is broken")


@pytest.fixture
def bed(tmp_path):
    with Bed(Loopback(), RouterSettings("loopback"), tmp_path) as bed:
        yield bed


@pytest.fixture
def failing(bed):
    router = FailingRouter()
    balancer = RunningBalancer(BalancerRole(router))
    bed.callback(balancer.stop)
    bed.callback(router.broken.clear)
    balancer.start()
    return router, balancer


@pytest.fixture
def no_ports_for(monkeypatch):
    """Checks of the servers added to this list fail on this host. Clients are not affected."""
    servers, connect = [], socket.socket.connect_ex

    def connect_ex(sock, address):
        short = any(server.endpoint.socket_address == address for server in servers)
        return errno.EADDRNOTAVAIL if short else connect(sock, address)

    monkeypatch.setattr(socket.socket, "connect_ex", connect_ex)
    return servers


def test_while_the_router_fails_health_is_true_and_repairs_go_on(bed, failing):
    (router, balancer), listener, (a, b) = failing, bed.listener(), bed.servers("ab")
    b.stop()
    balancer.apply(route(listener, {a: 0.5, b: 0.5}))
    router.broken.add("apply")
    a.stop()
    b.start()
    until(lambda: balancer.warns_of("apply is broken"))
    repairs = router.repairs
    until(lambda: router.repairs >= repairs + 2)
    assert balancer.dead() == {"a", "b"}  # b passes its checks, but gets no traffic
    router.broken.clear()
    until(lambda: balancer.dead() == {"a"})
    assert (bed.pick(listener), balancer.report().warnings) == ("b", [])


def test_reports_carry_health_and_the_last_counts_when_nothing_can_be_read(bed, failing):
    (router, balancer), listener, (a, b) = failing, bed.listener(), bed.servers("ab")
    balancer.apply(route(listener, {a: 0.5, b: 0.5}, sequence="ab"))
    bed.picks(listener, 3)
    assert balancer.connections() == {"a": 2, "b": 1}
    assert not balancer.report().balancer.counts_are_stale
    router.broken |= {"connections", "maintain"}
    b.stop()
    until(lambda: balancer.dead() == {"b"} and balancer.warns_of("maintain is broken"))
    assert balancer.connections() == {"a": 2, "b": 1}
    assert balancer.report().balancer.counts_are_stale
    assert balancer.warns_of("connections is broken") and balancer.warns_of("maintain is broken")


def test_a_lack_of_ports_kills_no_back_end_and_vouches_for_none(bed, no_ports_for):
    listener, balancer, (a, b) = bed.listener(), bed.balancer(), bed.servers("ab")
    balancer.apply(route(listener, {a: 1}))
    no_ports_for += [a, b]
    until(lambda: balancer.warns_of("ip_local_port_range") or balancer.dead())
    assert not balancer.dead()
    with pytest.raises(Rejected, match=f"{b.endpoint} could not be checked"):
        balancer.apply(route(listener, {b: 1}))
    no_ports_for.clear()
    balancer.apply(route(listener, {b: 1}))
    assert bed.pick(listener) == "b"


def test_a_balancer_that_never_could_check_refuses_only_what_it_knows_dead(bed, no_ports_for):
    listener, balancer, (a, b, dead) = bed.listener(), bed.balancer(), bed.servers("abd")
    no_ports_for += [a, b]
    dead.stop()
    balancer.apply(route(listener, {a: 1}))
    balancer.apply(route(listener, {b: 1}))
    with pytest.raises(Rejected, match="connection refused"):
        balancer.apply(route(listener, {dead: 1}))


def probed(*routes):
    result = asyncio.run(BalancerRole(LoopbackRouter()).probe(pb.Probe(id=7, routes=routes)))
    assert result.id == 7
    return {(entry.application, entry.server): entry.failure for entry in result.backends}


def test_a_probe_needs_no_listener_or_shares_and_omits_the_unchecked(bed, no_ports_for):
    up, down, unchecked = bed.servers(["up", "down", "unchecked"])
    down.stop()
    no_ports_for.append(unchecked)
    web = route(bed.listener(), {up: 0, down: 0.2, unchecked: 0})
    api = pb.Route(application="api", protocol=pb.PROTOCOL_TCP, backends=web.backends[1:2])
    assert probed(web, api) == {
        ("web", "up"): "",
        ("web", "down"): "connection refused",
        ("api", "down"): "connection refused",
    }


@pytest.mark.parametrize(
    ("address", "port", "protocol", "reason"),
    [
        ("localhost", 80, pb.PROTOCOL_TCP, "not an IP address"),
        ("0.0.0.0", 80, pb.PROTOCOL_TCP, "not the address of one host"),
        ("::1%lo", 80, pb.PROTOCOL_UDP, "plain IPv4 or IPv6"),
        ("127.0.0.1", 70_000, pb.PROTOCOL_TCP, "not between 1 and 65535"),
        ("127.0.0.1", 80, pb.PROTOCOL_UNSPECIFIED, "TCP or UDP"),
        ("192.0.2.1", 80, pb.PROTOCOL_TCP, "loopback router cannot reach"),
    ],
)
def test_a_probe_never_connects_to_a_bad_address(monkeypatch, address, port, protocol, reason):
    monkeypatch.setattr(socket.socket, "connect_ex", lambda *_: pytest.fail("it connected"))
    backend = pb.Backend(server="s", address=address, port=port)
    bad = pb.Route(application="web", protocol=protocol, backends=[backend])
    assert reason in probed(bad)["web", "s"]
