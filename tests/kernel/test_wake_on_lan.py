"""The packet, as a host on one of the controller's two networks gets it."""

import socket
from contextlib import closing

import pytest

from tests.control.power.bmcs import failure, power_on
from tests.kernel.network import Network

MAGIC = b"\xff" * 6 + bytes.fromhex("00005e005301") * 16


@pytest.fixture
def network():
    with closing(Network()) as network:
        yield network


@pytest.mark.parametrize(
    ("settings", "port", "packet"),
    [
        ({"mac": "00:00:5E:00:53:01", "broadcast": "198.51.100.255"}, 9, MAGIC),
        ({"mac": "0000.5e00.5301", "source": "198.51.100.1", "port": 7}, 7, MAGIC),
        (
            {"mac": "00-00-5e-00-53-01", "source": "198.51.100.1", "password": "616263646566"},
            9,
            MAGIC + b"abcdef",
        ),
    ],
)
def test_the_packet_is_broadcast_on_the_hosts_network(tmp_path, network, settings, port, packet):
    with network.servers, socket.socket(type=socket.SOCK_DGRAM) as card:
        card.bind(("", port))
        card.settimeout(20)
        with network.balancer:
            power_on(tmp_path, wake_on_lan=settings)
        assert card.recv(1000) == packet


def test_a_network_that_the_controller_is_not_on_is_explained(tmp_path, network):
    with network.balancer:
        message = failure(tmp_path, wake_on_lan={"mac": "1" * 12, "broadcast": "203.0.113.255"})
    assert "(Network is unreachable); check 'broadcast'" in message
    assert "203" not in message
