"""Emulations that take too long for `make test`, against the simulator on the same requests."""

from dataclasses import replace

import pytest

from lowgear.files.fleet_file import load_fleet
from lowgear.planning.planner import plan
from lowgear.simulation.simulator import simulate
from tests.builders import EXAMPLES
from tests.emulation.running import assert_faithful, started

XEON_REQUESTS = 6000


@pytest.fixture(scope="module")
def xeon():
    """The fleet, its plan, and how late `api` is when the emulation's requests are simulated."""
    fleet = load_fleet(EXAMPLES / "xeon.yaml")
    policy = plan(fleet, effort=0.02)
    return fleet, policy, simulate(fleet, policy, requests=XEON_REQUESTS).applications["api"]


def test_real_servers_with_cores_steps_tables_pools_and_their_own_objectives(xeon, tmp_path):
    _, policy, simulated = xeon
    with started(EXAMPLES / "xeon.yaml", policy, XEON_REQUESTS, tmp_path) as run:
        result = run.result()
    assert result["failed"] == 0
    assert result["power"] == pytest.approx(policy.power, rel=0.05)
    # So short a run scatters around the objective, by as much as the simulator's 95% interval.
    low, high = simulated.interval
    assert simulated.verdict != "missed"
    assert low <= result["applications"]["api"]["violation"] <= high < 0.02
    for name, server in result["servers"].items():
        if server["requests"] > 100:
            assert server["speed"] == pytest.approx(policy.speeds[name], rel=0.01)


def test_the_bound_on_the_late_share_rejects_servers_that_are_too_slow(xeon):
    fleet, policy, planned = xeon
    speeds = {
        s.name: max(s.speed.min, round(policy.speeds[s.name] - 0.4, 1)) for s in fleet.servers
    }
    slow = simulate(fleet, replace(policy, speeds=speeds), requests=XEON_REQUESTS)
    assert slow.applications["api"].violation > planned.interval[1]


def test_the_papers_fleet_with_ladders_and_smooth_routing(tmp_path):
    fleet = load_fleet(EXAMPLES / "paper.yaml")
    policy = plan(fleet, ladder=True, smooth=True, effort=0.05)
    assert policy.ladders and policy.sequences
    with started(EXAMPLES / "paper.yaml", policy, 9000, tmp_path) as run:
        assert_faithful(run.result(), fleet, policy, 9000, late_within=0.03)
