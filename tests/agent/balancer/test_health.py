import asyncio
import resource
import socket
from ipaddress import ip_address

from lowgear_agent.balancer.health import DeadBackend, after_check
from lowgear_agent.balancer.health_checks import probe
from lowgear_agent.balancer.routes import Endpoint
from tests.agent.balancer.testbed import Loopback


def endpoint_of(sock, transport="tcp"):
    return Endpoint(ip_address("127.0.0.1"), sock.getsockname()[1], transport)


def test_a_back_end_returns_only_after_two_passes_in_a_row():
    state, alive = DeadBackend("refused"), []
    for failure in [None, "refused", None, None, None]:
        state = after_check(state, failure)
        alive.append(state is None)
    assert alive == [False, False, False, True, True]


def test_a_refusal_is_a_failure_and_silence_over_udp_is_not():
    with (
        socket.create_server(("127.0.0.1", 0)) as tcp,
        socket.socket(type=socket.SOCK_DGRAM) as udp,
    ):
        udp.bind(("127.0.0.1", 0))
        up = [endpoint_of(tcp), endpoint_of(udp, "udp")]
        down = [Loopback().listener(4, transport) for transport in ("tcp", "udp")]
        results = asyncio.run(probe(up + down))
    assert results == dict.fromkeys(up) | dict.fromkeys(down, "connection refused")


def test_running_out_of_sockets_is_no_verdict():
    async def starved(endpoint):
        limits = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (0, limits[1]))
        try:
            return await probe([endpoint])
        finally:
            resource.setrlimit(resource.RLIMIT_NOFILE, limits)

    assert asyncio.run(starved(Loopback().listener())) == {}
