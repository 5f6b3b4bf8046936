"""What the commands show of weights, workers and sleep."""

import json
import re
from dataclasses import replace

import pytest

from lowgear.cli.views.cautions import warn_of_rungs_beyond_workers
from lowgear.cli.views.policy import print_plan
from lowgear.control.revisions.caveats import caveats_of
from lowgear.files.policy_file import policy_to_json
from lowgear.fleet.fingerprint import fingerprint
from lowgear.fleet.policy import Certificate
from tests.cli.test_planning_commands import run, small_fleet
from tests.files.test_pool_keys import FLEET, FLEET_FILE, POLICY, POLICY_FILE

QUICK = ("--effort", 0.02)


def simulated(folder, fleet_text, policy):
    (folder / "f.yaml").write_text(fleet_text)
    (folder / "p.json").write_text(json.dumps(policy))
    return run("simulate", folder / "f.yaml", folder / "p.json", "--requests", 20_000, "--json")


def figures_after(words, text):
    return [float(found) for found in re.findall(rf"{words} (\d+\.?\d+)", text)]


def test_a_plan_keeps_like_servers_on_one_row_and_gives_the_power_without_sleep(capsys):
    routing, weights = {"web-1": 0.501, "web-2": 0.499}, {"web-1": 7, "web-2": 7}
    print_plan(
        FLEET, replace(POLICY, routing={"api": routing}, weights={"api": weights}, power=104)
    )
    shown = capsys.readouterr().out
    assert re.search(r"^web-1 and 1 more +1.8 +14% +49.\d+ +api 50% +api 7", shown, re.MULTILINE)
    assert re.search(r"^web-3 +0% +4.5 +asleep", shown, re.MULTILINE)
    assert "Power: 104 (simulated" in shown
    assert "switch off web-3: Lowgear puts hosts to sleep only under `push --gears`" in shown
    assert "With every server on, the power is 139.5" in shown


def test_simulate_shows_weights_and_sleep():
    result = run("simulate", FLEET_FILE, POLICY_FILE, "--requests", 20_000)
    assert re.search(r"^web-1 +api 3 ", result.stdout, re.MULTILINE)
    assert re.search(r"^web-3 +asleep +4.5 ", result.stdout, re.MULTILINE)
    asleep, awake = figures_after("(?:Power:|the power is)", result.stdout)
    assert awake - asleep == pytest.approx(40 - 4.5, abs=0.11)
    assert not result.stderr


def test_simulate_follows_the_policy_where_the_fleet_disagrees(tmp_path):
    text, policy = FLEET_FILE.read_text(), json.loads(POLICY_FILE.read_text())
    agreed = simulated(tmp_path, text, policy)
    other_fleet = simulated(tmp_path, text.replace("least-requests", "random"), policy)
    assert other_fleet.stdout == agreed.stdout
    assert "set `balancing: least-requests`" in other_fleet.stderr
    other_policy = simulated(tmp_path, text, policy | {"weights": None})
    assert other_policy.stdout != agreed.stdout
    assert "set `balancing: random`" in other_policy.stderr


def test_simulate_says_when_an_edit_has_voided_the_certificate(tmp_path):
    certificate = Certificate(fingerprint(FLEET, POLICY), 0.95, ())
    policy = policy_to_json(replace(POLICY, certificate=certificate))
    text = FLEET_FILE.read_text()
    assert "void" not in simulated(tmp_path, text, policy).stderr
    edited = re.sub(r"workers: \d+", "workers: 99", text)
    assert "certificate is void" in simulated(tmp_path, edited, policy).stderr


@pytest.mark.parametrize(("rungs_beyond", "warns"), [(0, False), (1, True)])
def test_a_ladder_that_needs_the_waiting_requests_gets_a_warning(capsys, rungs_beyond, warns):
    ladder = (1.2,) * (FLEET.servers[0].workers - 1 + rungs_beyond) + (1.8,)
    policy = replace(POLICY, ladders={"web-1": ladder})
    warn_of_rungs_beyond_workers(FLEET, policy)
    assert any("--no-ladder" in text for text in caveats_of(FLEET, policy, 0.0)) == warns  # a push
    assert ("On web-1, the ladder" in capsys.readouterr().err) == warns


@pytest.mark.parametrize(("gap", "warns"), [("3.5ms", False), ("2.5ms", True)])
def test_under_least_requests_only_a_whole_pool_is_overloaded(tmp_path, gap, warns):
    # Each of the two servers can do 180 requests a second. The stated shares decide nothing.
    policy = json.loads(POLICY_FILE.read_text()) | {"routing": {"api": {"web-1": 1}}}
    warnings = simulated(tmp_path, FLEET_FILE.read_text().replace("20ms", gap), policy).stderr
    assert re.findall("overloads (.*):", warnings) == ["web-1, web-2"] * warns


def test_m2_says_that_it_ignores_workers(tmp_path):
    path = small_fleet(tmp_path, cores="1, workers: 2")
    result = run("plan", path, "--method", "m2")
    assert "(M2) ignores `workers`" in result.stderr
    assert "(modelled" in result.stdout


def test_smooth_says_that_it_does_not_apply(tmp_path):
    result = run("plan", small_fleet(tmp_path), *QUICK, "--balancing", "least-requests", "--smooth")
    assert "Smooth routing does not apply under least requests" in result.stderr
    assert "sequence" not in result.stdout
