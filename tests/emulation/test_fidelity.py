"""The real controller and agents, in emulation, against the simulator on the same requests.

An emulation mostly waits for its clock, so these run beside the longest one, which comes last.
"""

import json

import numpy as np
import pytest

from lowgear.files.fleet_file import load_fleet
from lowgear.files.policy_file import load_policy
from lowgear.planning.planner import plan
from lowgear.simulation.simulator import simulate
from tests.builders import EXAMPLES
from tests.emulation.running import assert_faithful, emulating, started

pytestmark = pytest.mark.slow

TRACED_FLEET = """
format: 1
slo: {threshold: 3, violation: 0.05}
balancers: [{name: east}, {name: west}]
applications:
  - name: "[bold]chat"
    trace: {file: trace.csv, time: at, work: size}
servers:
  - name: node
    count: 2
    speed: {min: 0.5, max: 8}
    power: {base: 10, coefficient: 2, exponent: 3}
    switch_delay: 0.5
    applications: ["[bold]chat"]
"""


@pytest.fixture(scope="module", autouse=True)
def m2_run(tmp_path_factory):
    fleet = load_fleet(EXAMPLES / "paper.yaml")
    policy = plan(fleet, method="m2")
    with started(EXAMPLES / "paper.yaml", policy, 30_000, tmp_path_factory.mktemp("m2")) as run:
        yield fleet, policy, run


def test_a_trace_with_two_balancers_a_sequence_and_a_switching_delay(tmp_path):
    # Bursts of four, far enough apart that both servers are idle when each begins.
    times = np.add.outer(5.0 * np.arange(100), np.arange(4) * 0.01).ravel()
    (tmp_path / "trace.csv").write_text("at,size\n" + "".join(f"{t:.2f},2\n" for t in times))
    (tmp_path / "fleet.yaml").write_text(TRACED_FLEET)
    document = {
        "format": 1,
        "method": "manual",
        "routing": {"[bold]chat": {"node-1": 0.5, "node-2": 0.5}},
        "sequences": {"[bold]chat": ["node-1", "node-2"]},
        "speeds": {"node-1": 4, "node-2": 4},
    }
    (tmp_path / "policy.json").write_text(json.dumps(document))
    fleet = load_fleet(tmp_path / "fleet.yaml")
    simulated = simulate(fleet, load_policy(tmp_path / "policy.json", fleet), requests=40_000)
    arguments = ["--policy", tmp_path / "policy.json", "--requests", 120, "--time-scale", 0.04]
    with emulating(tmp_path / "fleet.yaml", *arguments) as run:
        lines = run.finish().splitlines()
        assert "--requests 400 replays it all" in run.stderr
    rows = {line.split()[0]: line.split()[1:] for line in lines if line}
    assert abs(int(rows["node-1"][0]) - 60) <= 1  # each balancer alternates on its own
    # Without the delay it would be 0.44 less.
    expected = simulated.applications["[bold]chat"].mean_response
    assert -0.15 < float(rows["[bold]chat"][1]) - expected < 0.4


def test_the_papers_fleet_under_m2(m2_run):
    fleet, policy, run = m2_run
    result = run.result()
    assert_faithful(result, fleet, policy, 30_000, late_within=0.015)
    for name, server in result["servers"].items():
        assert server["requests"] == pytest.approx(server["planned_requests"], rel=0.25), name
        assert server["speed"] == pytest.approx(policy.speeds[name], rel=0.1), name
