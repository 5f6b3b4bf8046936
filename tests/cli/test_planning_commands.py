"""plan, simulate, compare and calibrate, as an operator runs them."""

import json
import re
import subprocess
import sys

import pytest
from click.testing import CliRunner

import lowgear
from lowgear.cli.main import main
from tests.builders import EXAMPLES

PAPER = str(EXAMPLES / "paper.yaml")
SMALL = """
format: 1
slo: {threshold: 5, violation: 0.05}
applications:
  - {name: "[red]<script>", interarrival: {distribution: exponential, mean: 0.5},
     work: {distribution: exponential, mean: 5}}
servers:
  - {name: node, count: 2, cores: CORES, speed: {min: 3, max: 60},
     power: {base: 100, coefficient: 0.5, exponent: 3}, applications: ["[red]<script>"]}
"""


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def small_fleet(folder, cores=1):
    (folder / "fleet.yaml").write_text(SMALL.replace("CORES", str(cores)))
    return folder / "fleet.yaml"


def test_plan_then_simulate(tmp_path):
    saved = tmp_path / "policy.json"
    planned = run("plan", PAPER, "--method", "m2", "--threshold", "8", "-o", saved, "--json")
    assert json.loads(planned.stdout) == json.loads(saved.read_text())
    assert json.loads(planned.stdout)["power"] == pytest.approx(13_141, abs=1)
    simulated = run("simulate", PAPER, saved, "--requests", 30_000, "--json")
    outcome = json.loads(simulated.stdout)
    assert (outcome["requests"], outcome["failed"]) == (30_000, 0)
    assert {"requests", "violation"} <= set(outcome["servers"]["s1"])
    assert "--threshold 8" in simulated.stderr
    assert re.search(r"Objectives: .*missed", run("simulate", PAPER, saved).stdout)


def test_the_table_shows_names_as_text_and_the_certificate(tmp_path):
    shown = run("plan", small_fleet(tmp_path), "--effort", 0.05, "--headroom", "10%").stdout
    assert "[red]<script> 50%" in shown
    assert "95% confidence at this traffic, and at 10% more" in shown


def test_simulate_warns_of_a_partial_trace_and_of_requests_with_no_objective(tmp_path):
    (tmp_path / "t.csv").write_text("time,work\n" + "".join(f"{n},0.5\n" for n in range(1000)))
    (tmp_path / "fleet.yaml").write_text(
        "format: 1\napplications: [{name: web, trace: {file: t.csv, time: time, work: work}}]\n"
        "servers: [{name: s, speed: {min: 1, max: 2}, applications: [web],\n"
        "           power: {base: 1, coefficient: 1, exponent: 3}}]\n"
    )
    policy = {"format": 1, "method": "m2", "routing": {"web": {"s": 1}}, "speeds": {"s": 2}}
    (tmp_path / "policy.json").write_text(json.dumps(policy))
    command = "simulate", tmp_path / "fleet.yaml", tmp_path / "policy.json", "--requests"
    assert "0.3 passes of the longest trace" in run(*command, 300).stderr
    whole = run(*command, 2000).stderr
    assert "passes" not in whole
    assert "No objective covers web on s" in whole


def test_a_refused_plan_changes_no_file(tmp_path):
    saved = tmp_path / "policy.json"
    saved.write_text("mine")
    result = run("plan", PAPER, "--threshold", "10ms", "-o", saved)
    assert result.exit_code == 1
    assert "paper.yaml: No plan can keep" in result.stderr
    assert saved.read_text() == "mine"
    fleet = small_fleet(tmp_path)
    assert "destroy an input" in run("plan", fleet, "-o", fleet).stderr


def test_compare_runs_every_strategy_on_the_same_requests(tmp_path):
    result = run("compare", small_fleet(tmp_path), "--requests", 50_000, "--effort", 0.05, "--json")
    found = json.loads(result.stdout)
    assert list(found) == [
        "full-speed",
        "least-requests-full-speed",
        "least-requests-one-speed",
        "equal-shares",
        "dynamic",
        "m2",
        "certified",
        "ladder-smooth",
    ]
    assert {outcome["requests"] for outcome in found.values()} == {50_000}
    floor = found["certified"]["floor"]
    assert floor < found["ladder-smooth"]["power"] < found["certified"]["power"]
    assert found["certified"]["power"] < found["full-speed"]["power"]
    one_speed = found["least-requests-one-speed"]
    assert one_speed["power"] < found["equal-shares"]["power"] and 5 < one_speed["speed"] < 8


def test_compare_says_why_a_strategy_is_left_out(tmp_path):
    shown = run("compare", small_fleet(tmp_path, 2), "--requests", 50_000, "--effort", 0.05).stdout
    assert re.search(r"Left out dynamic: .*one core", shown)
    assert re.search(r"Left out m2: .*several cores", shown)
    assert re.search(r"^floor +\d", shown, re.MULTILINE)


def test_calibrate_shows_the_theta_that_plan_uses():
    (fit,) = json.loads(run("calibrate", "--violation", "1%", "--json").stdout)["calibrations"]
    policy = json.loads(run("plan", PAPER, "--method", "m2", "--violation", "1%", "--json").stdout)
    assert policy["theta"] == [fit["theta"]]
    assert "Safe points" in run("calibrate", "--violation", "1%").stdout


@pytest.mark.slow
def test_the_api_example_runs(tmp_path):
    page = (EXAMPLES.parent / "docs" / "reference" / "api.md").read_text()
    (example,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    (tmp_path / "examples").symlink_to(EXAMPLES)
    command = [sys.executable, "-c", example]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert re.search(r"^s10 .*% late", done.stdout, re.MULTILINE)
    assert lowgear.load_policy(tmp_path / "policy.json").certificate
    assert all(f"`{name}" in page and getattr(lowgear, name) for name in lowgear.__all__)
