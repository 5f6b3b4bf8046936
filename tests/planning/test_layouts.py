"""Which servers a plan uses, and for what, under both kinds of balancing."""

from dataclasses import replace

import pytest

from lowgear import plan
from lowgear.fleet.model import Objective, PowerTable, Sleep
from tests.builders import application, exponential, fleet_of, lognormal, server
from tests.planning.judging import assert_holds

pytestmark = [
    pytest.mark.slow,
    pytest.mark.parametrize("balancing", ["random", "least-requests"]),
]
QUICK = 0.02
TABLE = PowerTable(100.0, ((1.0, 130.0), (2.0, 170.0)))


def planned(balancing, applications, servers, **objective):
    fleet = replace(fleet_of(applications, servers, **objective), balancing=balancing)
    policy = plan(fleet, effort=QUICK)
    assert_holds(fleet, policy, 3e5)
    return policy


def test_the_wasteful_servers_sleep_and_their_power_counts_so(balancing):
    def host(name, idle):
        power = PowerTable(idle, ((1.0, idle + 30), (2.0, idle + 70)))
        return server(name, 1.0, 2.0, cores=8, power=power, sleep=Sleep(5.0, 60.0, 120.0))

    hosts = [host(f"old{n}", 200.0) for n in range(3)] + [host(f"new{n}", 80.0) for n in range(4)]
    # It takes two servers at full speed, as one would be overloaded.
    policy = planned(balancing, [application(exponential(1 / 22), exponential(1))], hosts)
    assert set(policy.asleep) == {"old0", "old1", "old2", "new2", "new3"}
    assert policy.power < 5 * 5 + 2 * (80 + 70)


def test_with_active_power_a_server_is_emptied_and_not_slowed(balancing):
    hosts = [
        server(f"s{n}", 1.0, 2.0, cores=16, power=replace(TABLE, active=129.0)) for n in range(4)
    ]
    policy = planned(balancing, [application(exponential(1 / 12), exponential(1))], hosts)
    assert len(policy.servers_of("web")) == 1
    assert not policy.asleep


def test_tiny_requests_are_kept_from_waiting_behind_huge_ones(balancing):
    applications = [
        application(exponential(1 / 20), exponential(0.05), "tiny", Objective(0.3, 0.05)),
        application(exponential(1), lognormal(3, 0.5), "huge", Objective(12, 0.05)),
    ]
    hosts = [server(f"s{n}", high=3.0, workers=1, applications=("tiny", "huge")) for n in range(3)]
    policy = planned(balancing, applications, hosts, threshold=None)
    assert set(policy.servers_of("tiny")).isdisjoint(policy.servers_of("huge"))
