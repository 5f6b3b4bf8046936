"""The fleet file's `planning`, in each way to plan. tests/control/test_loosening.py has `push`."""

import json
from dataclasses import replace

import pytest

from lowgear import InputError, load_fleet, plan
from lowgear.fleet.policy import Options
from tests.cli.test_planning_commands import run, small_fleet
from tests.emulation.running import SMALL_FLEET, emulating

EVERYTHING = "{headroom: 50%, ladder: true, smooth: true}"
QUICK = ("--effort", 0.02)


def fleet_with(folder, section):
    path = small_fleet(folder)
    path.write_text(f"{path.read_text()}planning: {section}\n")
    return path


def printed(*arguments):
    result = run(*arguments, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def test_the_function_takes_the_file_s_options_unless_an_argument_says_otherwise(tmp_path):
    fleet = load_fleet(fleet_with(tmp_path, "{headroom: 50%, ladder: true}"))
    policy = plan(fleet, effort=0.02)
    assert policy.ladders and policy.certificate.headroom == 0.5
    assert policy == plan(
        replace(fleet, planning=Options()), headroom=0.5, ladder=True, effort=0.02
    )
    plain = plan(fleet, headroom=0, ladder=False, effort=0.02)
    assert plain.options == Options() and not plain.ladders


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--no-smooth", Options(True, False, 0.5)),
        ("--no-ladder --headroom 10%", Options(False, True, 0.1)),
        ("--no-ladder --no-smooth --headroom 0", Options()),
    ],
)
def test_a_flag_replaces_its_own_key_only(tmp_path, flags, options):
    policy = printed("plan", fleet_with(tmp_path, EVERYTHING), *QUICK, *flags.split())
    assert Options(**policy.get("options", {})) == options


def test_m2_takes_the_headroom_and_says_that_it_leaves_the_rest(tmp_path):
    path = fleet_with(tmp_path, EVERYTHING)
    result = run("plan", path, "--method", "m2", "--json")
    assert Options(**json.loads(result.stdout)["options"]) == Options(headroom=0.5)
    assert "only the headroom applies" in result.stderr
    assert "Warning" not in run("plan", path, "--method", "m2", "--no-ladder", "--no-smooth").stderr
    with pytest.raises(InputError, match="no ladders"):
        plan(load_fleet(path), method="m2", ladder=True)


def test_a_report_plans_with_them(tmp_path):
    path = fleet_with(tmp_path, "{headroom: 50%}")
    command = ("report", path, "--no-sweep", *QUICK, "--requests", 5000, "-o", tmp_path / "r.html")
    assert printed(*command)["headroom"] >= 0.5 > printed(*command, "--headroom", 0)["headroom"]


def test_every_planned_strategy_of_a_comparison_has_the_headroom(tmp_path):
    path = fleet_with(tmp_path, "{headroom: 50%}")
    roomy, tight = (
        printed("compare", path, *QUICK, "--requests", 20_000, *flags)
        for flags in ((), ("--headroom", 0))
    )
    for name in ("least-requests-one-speed", "equal-shares", "m2", "certified", "ladder-smooth"):
        assert roomy[name]["power"] > 1.1 * tight[name]["power"], name
    assert roomy["full-speed"] == tight["full-speed"]


@pytest.mark.slow
def test_an_emulation_plans_with_them_and_with_its_flags(tmp_path):
    (path := tmp_path / "fleet.yaml").write_text(f"{SMALL_FLEET}planning: {EVERYTHING}\n")
    with emulating(path, "--no-ladder", "--no-smooth", "--requests", 20, "--json") as emulation:
        speed = emulation.result()["servers"]["only"]["planned_speed"]
    assert 1.5 < speed < 2  # the load is 1, and without headroom 1.3 is enough


def test_fit_does_not_write_over_them(tmp_path):
    (log := tmp_path / "log.csv").write_text("time,work\n0,1\n1,1\n")
    path = tmp_path / "fitted.yaml"
    assert run("fit", log, "-o", path).exit_code == 0
    path.write_text(before := f"{path.read_text()}planning: {EVERYTHING}\n")
    assert "would be lost" in run("fit", log, "-o", path).stderr and path.read_text() == before


@pytest.mark.parametrize("flag", ["--headroom=10%", "--ladder", "--no-smooth"])
@pytest.mark.parametrize("command", ["push f p", "report f p", "emulate f --policy p"])
def test_a_flag_is_refused_where_nothing_is_planned(command, flag):
    result = run(*command.split(), flag)
    assert result.exit_code == 2 and "apply only without" in result.stderr
