import math
from pathlib import Path

import pytest

from lowgear_agent.balancer.options import RouterSettings, make_router
from lowgear_agent.balancer.validation import MAX_SEQUENCE, read_routes
from lowgear_agent.errors import Rejected
from lowgear_proto.v1 import agent_pb2 as pb
from tests.agent.balancer.testbed import assignment


def web(backend=None, **changes):
    first = {"server": "s1", "address": "192.0.2.11", "port": 8080, "share": 1} | (backend or {})
    standby = pb.Backend(server="s2", address="192.0.2.12", port=80)
    fields = {"application": "web", "address": "192.0.2.1", "port": 80, "protocol": "PROTOCOL_TCP"}
    return pb.Route(**fields | {"backends": [pb.Backend(**first), standby]} | changes)


@pytest.mark.parametrize(
    ("routes", "reason"),
    [
        ([web(protocol=0)], "TCP or UDP"),
        ([web(protocol=7)], "TCP or UDP"),
        ([web(address="")], "'' is not an IP address"),
        ([web(address="example.com")], "not an IP address"),
        ([web(address="0.0.0.0")], "not the address of one host"),
        ([web(address="::ffff:192.0.2.1")], "plain IPv4 or IPv6"),
        ([web(port=0)], "port 0"),
        ([web(backends=[])], "add up to 0"),
        ([web({"port": 65536})], "'web', server 's1': port 65536"),
        ([web({"address": "224.0.0.1"})], "not the address of one host"),
        ([web({"address": "2001:db8::1"})], "both IPv4"),
        ([web({"address": "192.0.2.1", "port": 80})], "balancer itself listens"),
        ([web({"server": "s2"})], "'s2' is listed twice"),
        ([web({"share": 0.9})], "add up to 0.9"),
        ([web({"share": -1})], "not between 0 and 1"),
        ([web({"share": math.nan})], "not between 0 and 1"),
        ([web({"share": math.inf})], "not between 0 and 1"),
        ([web(sequence=[0, 2])], "back end 2 of 2"),
        ([web(sequence=[0, 1])], "'s2', which has no share"),
        ([web(sequence=[0] * (MAX_SEQUENCE + 1))], "more than 100,000"),
        ([web({"weight": 257})], "weight 257 is above 256"),
        ([web({"weight": 1}, sequence=[0])], "both weights and a sequence"),
        ([web({"weight": 1}, protocol="PROTOCOL_UDP")], "least requests needs TCP"),
        ([web(), web(port=81)], "two routes"),
        ([web(), web(application="api")], "Two applications listen on 192.0.2.1:80/tcp"),
    ],
)
def test_a_bad_route_is_rejected_with_the_reason(routes, reason):
    with pytest.raises(Rejected, match=reason):
        read_routes(assignment(*routes))


def test_an_assignment_for_a_server_is_rejected():
    with pytest.raises(Rejected, match="--role"):
        read_routes(pb.Assignment(speed=pb.SpeedAssignment(busy_speed=2)))


def test_tcp_and_udp_may_share_a_port():
    routes = read_routes(assignment(web(), web(application="dns", protocol="PROTOCOL_UDP")))
    assert [str(route.listener) for route in routes] == ["192.0.2.1:80/tcp", "192.0.2.1:80/udp"]


@pytest.mark.parametrize(
    ("settings", "route", "reason"),
    [
        (RouterSettings("loopback"), web(), "use --router nftables"),
        (RouterSettings("nftables"), web({"address": "127.0.0.1"}), "outside traffic"),
        (RouterSettings("ipvs", forwarding="direct"), web(), "cannot change port 80 to 8080"),
    ],
)
def test_a_router_rejects_what_it_cannot_carry(settings, route, reason):
    with pytest.raises(Rejected, match=reason):
        make_router(settings, Path("unused")).check(read_routes(assignment(route)))
