from ipaddress import ip_address

import pytest

from lowgear_agent.balancer.routers.ipvs.services import (
    Destination,
    IpvsChange,
    Listing,
    Service,
    plan_services,
)
from lowgear_agent.balancer.routes import Endpoint
from lowgear_agent.errors import AgentError

WEB = Endpoint(ip_address("192.0.2.11"), 80, "tcp")
OURS = Service(11, 4)
MARKS = range(10, 13)


def to_web(weight=1, connections=0, forwarding="nat"):
    return Destination(WEB.address, WEB.port, forwarding, weight, connections)


def plan(endpoints, destinations):
    return plan_services(endpoints, Listing({OURS: destinations}, {10, 11}), "nat", MARKS)


def test_a_service_in_place_is_kept_for_both_transports():
    udp = WEB._replace(transport="udp")
    result = plan([WEB, udp], [to_web(connections=5)])
    assert (result.marks, result.prepare, result.retire) == ({WEB: 11, udp: 11}, [], [])


@pytest.mark.parametrize("found", [to_web(weight=0, connections=1), to_web(forwarding="direct")])
def test_a_draining_or_altered_service_is_taken_back(found):
    result = plan([WEB], [found])
    assert (result.prepare, result.retire) == ([IpvsChange("change", OURS, to_web())], [])


@pytest.mark.parametrize(
    ("found", "steps"),
    [
        (to_web(), [IpvsChange("change", OURS, to_web(weight=0))]),
        (to_web(weight=0, connections=1), []),
        (to_web(weight=0), [IpvsChange("delete", OURS)]),
    ],
)
def test_an_unwanted_service_is_drained_first(found, steps):
    assert plan([], [found]).retire == steps


def test_a_service_that_a_crash_left_empty_is_replaced_under_a_free_mark():
    result = plan([WEB], [])
    assert result.prepare == [IpvsChange("create", Service(12, 4), to_web())]
    assert result.retire == [IpvsChange("delete", OURS)]


def test_running_out_of_marks_is_an_error():
    with pytest.raises(AgentError, match="All 3 packet marks"):
        plan([WEB._replace(port=port) for port in (81, 82)], [to_web()])
