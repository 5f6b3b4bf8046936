"""Workers, active power and sleep in `lowgear emulate`, under both kinds of balancing."""

from dataclasses import replace

import pytest

from lowgear import load_fleet, simulate
from lowgear.emulation.clock import SLACK
from lowgear.fleet.policy import Policy
from tests.emulation.running import emulating, started

REQUESTS = 1000
# It says nothing of balancing, so that only the policy can ask for least requests.
FLEET = """
format: 1
slo: {threshold: 8, violation: 0.05}
applications:
  - name: web
    interarrival: {distribution: exponential, mean: 0.19}
    work: {distribution: lognormal, mean: 2, scv: 1}
servers:
  - &node
    name: large
    cores: 8
    workers: 4
    speed: {min: 1, max: 2}
    power: {idle: 100, active: 180, loaded: [[1, 210], [2, 260]]}
    sleep: {power: 10, wake_time: 60, wake_power: 120}
    applications: [web]
  - {<<: *node, name: medium, workers: 1}
  - {<<: *node, name: small, cores: 1, workers: 2}
  - {<<: *node, name: spare}
"""
REGULAR_FLEET = """
format: 1
slo: {threshold: 1.4, violation: 0.05}
applications:
  - name: web
    interarrival: {distribution: deterministic, mean: 0.7}
    work: {distribution: deterministic, mean: 1}
servers:
  - name: node
    count: 2
    workers: 1
    speed: {min: 0.9, max: 1}
    power: {base: 10, coefficient: 1, exponent: 3}
    applications: [web]
"""
SHARES = Policy(
    method="manual",
    power=None,
    routing={"web": {"large": 0.6, "medium": 0.2, "small": 0.2}},
    speeds={"large": 2.0, "medium": 2.0, "small": 2.0, "spare": 1.0},
    asleep=("spare",),
)
WEIGHTS = replace(SHARES, weights={"web": {"large": 4, "medium": 1, "small": 1}})


@pytest.fixture
def path(tmp_path):
    (tmp_path / "fleet.yaml").write_text(FLEET)
    return tmp_path / "fleet.yaml"


def test_a_policy_with_weights_runs_as_it_is_simulated(path, tmp_path):
    with started(path, WEIGHTS, REQUESTS, tmp_path) as run:
        result = run.result()
    fleet = load_fleet(path)
    simulated = simulate(fleet, WEIGHTS, requests=REQUESTS)
    assert result["failed"] == 0
    assert result["power"] == pytest.approx(simulated.power, rel=0.02)
    for name, server in simulated.servers.items():
        assert result["servers"][name]["requests"] == pytest.approx(server.requests, rel=0.15)
    assert (result["servers"]["spare"]["asleep"], result["servers"]["large"]["asleep"]) == (1, 0)
    assert any("would add 90.0 to the power" in warning for warning in result["warnings"])

    def mean_response(fleet, policy):
        return simulate(fleet, policy, requests=REQUESTS).applications["web"].mean_response

    # A request may start late and be answered late, by the clock's slack each time.
    expected, delays = mean_response(fleet, WEIGHTS), 2 * SLACK / result["time_scale"]
    low, high = 0.9 * expected, 1.1 * expected + delays
    assert low < result["applications"]["web"]["mean_response"] < high
    # To ignore the workers or the weights would be out of those bounds.
    unlimited = replace(fleet, servers=tuple(replace(s, workers=None) for s in fleet.servers))
    assert mean_response(unlimited, WEIGHTS) + delays < low and high < mean_response(fleet, SHARES)


def test_a_policy_without_weights_runs_by_its_shares_whatever_the_fleet_says(path, tmp_path):
    path.write_text(f"{FLEET}balancing: least-requests\n")
    policy = replace(SHARES, routing={"web": {"large": 0.7, "medium": 0.3}})
    with started(path, policy, 400, tmp_path) as run:
        result = run.result()
    medium = result["servers"]["medium"]
    assert medium["requests"] == pytest.approx(120, abs=36)
    assert 0.1 < medium["utilisation"] < 1.001 / 8  # its one worker is overloaded
    assert result["servers"]["small"]["power"] == pytest.approx(100)  # unused, but not asleep
    simulated = simulate(load_fleet(path), policy, requests=400)
    assert result["power"] == pytest.approx(simulated.power, rel=0.05)


def test_it_plans_for_the_balancing_that_is_asked_for(path):
    """Only least requests sends each request of a regular stream to the idle server."""
    path.write_text(REGULAR_FLEET)
    sizing = ["--requests", 60, "--time-scale", 0.05]
    with emulating(path, "--balancing", "least-requests", *sizing, "--json") as run:
        result = run.result()
    assert all(abs(server["requests"] - 30) <= 1 for server in result["servers"].values())
    assert result["violation"] < 0.05
