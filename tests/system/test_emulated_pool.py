"""Workers, active power and sleep in `lowgear emulate`, under each balancing and router.

An emulation mostly waits for its clock, so the short ones run beside the long ones, which end last.
"""

import csv
import json
import socket
import subprocess
from contextlib import ExitStack
from dataclasses import replace

import pytest

from lowgear import load_fleet, simulate
from lowgear.emulation.clock import SLACK
from lowgear.files.policy_file import save_policy
from lowgear.fleet.policy import Policy
from tests.emulation.running import assert_faithful, emulating, started
from tests.waiting import until

REQUESTS = 3000
ROUTERS = ("loopback", "haproxy")
# It says nothing of balancing, so that only the policy can ask for least requests.
FLEET = """
format: 1
slo: {threshold: 4.5, violation: 0.05}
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
# Names that HAProxy does not allow, or has a use for, or that look like a flag or a renaming.
ODD_FLEET = """
format: 1
slo: {threshold: 0.25, violation: 0.05}
balancers: [{name: east}, {name: west}]
applications:
  - &application
    name: "a; disable frontend b"
    interarrival: {distribution: exponential, mean: 0.02}
    work: {distribution: exponential, mean: 0.01}
  - {<<: *application, name: lowgear}
servers:
  - &node
    name: "--ü=#$HOME"
    speed: {min: 1, max: 8}
    power: {base: 10, coefficient: 1, exponent: 3}
    applications: ["a; disable frontend b", lowgear]
  - {<<: *node, name: host1}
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


@pytest.fixture(scope="module", autouse=True)
def long_runs(tmp_path_factory):
    with ExitStack() as stack:
        runs = {}
        for router in ROUTERS:
            folder = tmp_path_factory.mktemp(router)
            (folder / "fleet.yaml").write_text(FLEET)
            run = started(folder / "fleet.yaml", WEIGHTS, REQUESTS, folder, "--router", router)
            runs[router] = stack.enter_context(run)
        yield runs


def test_a_policy_without_weights_runs_by_its_shares_whatever_the_fleet_says(path, tmp_path):
    path.write_text(f"{FLEET}balancing: least-requests\n")
    policy = replace(SHARES, routing={"web": {"large": 0.7, "medium": 0.3}})
    with started(path, policy, 400, tmp_path, "--time-scale", 0.026) as run:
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


def haproxy_statistics(folder):
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(str(folder / "admin"))
        connection.sendall(b"show stat\n")
        with connection.makefile() as lines:
            return {(row["# pxname"], row["svname"]): row for row in csv.DictReader(lines)}


def test_haproxy_routes_and_times_kept_connections_under_any_names(path, tmp_path):
    path.write_text(ODD_FLEET)
    fleet = load_fleet(path)
    first, second = (server.name for server in fleet.servers)
    routing = {"a; disable frontend b": {first: 0.8, second: 0.2}, "lowgear": {second: 1.0}}
    save_policy(Policy("manual", None, routing, {first: 4, second: 4}), tmp_path / "policy.json")
    arguments = ["--policy", tmp_path / "policy.json", "--router", "haproxy", "--keep-running"]
    with emulating(path, *arguments) as run:
        command = [*run.suggested("status"), "--json"]

        def timed():
            status = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
            latencies = [app.get("latency", {}) for app in status["applications"]]
            return all(each.get("requests", 0) >= 300 for each in latencies) and latencies

        assert [latency["source"] for latency in until(timed)] == ["balancer"] * 2
        (east,) = run.scratch.glob("*/balancer1")
        rows = haproxy_statistics(east)
        clients = rows["application1", "FRONTEND"]
        assert int(clients["conn_tot"]) < int(clients["req_tot"]) / 4
        assert [rows["application1", f"host{n}"]["weight"] for n in (1, 2)] == ["256", "64"]
        assert rows["application2", "host1"]["stot"] == "0"
        config = (east / "haproxy.cfg").read_text()
        assert "balance random(1)" in config and "disable" not in config and "HOME" not in config

        (proxy,) = (p for p in run.processes() if p.name() == "haproxy" and p.cwd() == str(east))
        proxy.kill()
        run.finish(status=1)
        assert "The emulation stopped: the HAProxy of east was ended" in run.stderr
        assert run.leftovers() == []


@pytest.mark.parametrize("router", ROUTERS)
def test_a_policy_with_weights_runs_as_it_is_simulated(path, long_runs, router):
    result, fleet = long_runs[router].result(), load_fleet(path)
    assert_faithful(result, fleet, WEIGHTS, REQUESTS, late_within=0.015)
    assert long_runs[router].leftovers() == []
    simulated = simulate(fleet, WEIGHTS, requests=REQUESTS)
    assert simulated.violation > 0.03  # or any late share near 0 would pass
    assert result["power"] == pytest.approx(simulated.power, rel=0.02)
    for name, server in simulated.servers.items():
        assert result["servers"][name]["requests"] == pytest.approx(server.requests, rel=0.15)
    asleep = [result["servers"][name]["asleep"] for name in ("spare", "large")]
    assert asleep == pytest.approx([1, 0])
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
