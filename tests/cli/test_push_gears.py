"""What `push` sends for gears, and what it refuses."""

import json

import pytest

from lowgear.files.snapshot import restore_fleet
from lowgear.fleet.model import Gearing
from tests.cli.test_gear_commands import FLEET, GEARS


@pytest.fixture
def push(scripted, tmp_path):
    names = ("node-1", "node-2", "node-3")
    files = {"FLEET": FLEET, "GEARS": GEARS, "POLICY": tmp_path / "p", "PLAIN": tmp_path / "f"}
    policy = {"routing": {"web": {"node-1": 1}}, "speeds": dict.fromkeys(names, 2)}
    files["POLICY"].write_text(json.dumps(policy))
    files["PLAIN"].write_text(FLEET.read_text().replace("gears: true", "ladder: true"))
    return lambda line: scripted.run("push", *(files.get(word, word) for word in line.split()))


@pytest.mark.parametrize(
    ("line", "options", "documents", "gearing"),
    [
        ("FLEET", "gears", "", (True, 0, 1)),
        ("FLEET --no-gears", "", "", (False, 0, 1)),
        ("FLEET POLICY", "", "policy", (False, 0, 1)),
        ("PLAIN", "ladder", "", (False, 0, 1)),
        (
            "PLAIN --gears --spare 1 --min-awake 0 --headroom 20%",
            "headroom gears",
            "",
            (True, 1, 0),
        ),
        ("PLAIN GEARS", "gears", "gears", (True, 0, 1)),
        ("PLAIN --watch-only --spare 2", "ladder gears watch_only", "", (True, 2, 1)),
        ("FLEET GEARS --watch-only --smooth", "smooth gears watch_only", "gears", (True, 0, 1)),
        (
            "FLEET POLICY --watch-only --headroom 1",
            "headroom gears watch_only",
            "policy",
            (1, 0, 1),
        ),
    ],
)
def test_files_and_flags_become_one_push(scripted, push, line, options, documents, gearing):
    assert push(line).exit_code == 0
    sent, fleet = scripted.pushed, restore_fleet(scripted.pushed.fleet)
    assert [field.name for field, _ in sent.options.ListFields()] == options.split()
    assert [name for name in ("policy", "gears") if getattr(sent, name)] == documents.split()
    assert (fleet.gearing, fleet.planning.headroom) == (Gearing(*gearing), sent.options.headroom)
    assert not sent.gears or json.loads(sent.gears) == json.loads(GEARS.read_text())


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("GEARS", "name their fleet first"),
        ("GEARS FLEET", "name their fleet first"),
        ("POLICY --gears", "is one policy for every load"),
        ("POLICY --watch-only", "name its file too"),
        ("FLEET POLICY --gears", "or with it and --watch-only"),
        ("FLEET POLICY --spare 1", "is one policy for every load"),
        ("FLEET POLICY --watch-only --ladder", "only without a policy"),
        ("FLEET --watch-only --no-gears", "leave out --no-gears"),
        ("FLEET GEARS --no-gears", "leave out --no-gears"),
        ("FLEET GEARS --spare 0", "only without a gears file"),
        ("FLEET GEARS --headroom 10%", "without a policy or a gears file"),
        ("FLEET GEARS --balancing random", "not certified for this fleet"),
        ("FLEET --ladder", "no ladders"),
        ("PLAIN --min-awake 2", "Add --gears"),
    ],
)
def test_what_does_not_go_together_is_refused_with_the_fix(scripted, push, line, words):
    result = push(line)
    assert result.exit_code and words in result.stderr and scripted.pushed is None


@pytest.mark.parametrize("flags", ["", "--json"])
@pytest.mark.parametrize(
    ("before", "after", "words"),
    [
        ("", "on", "turns gears on"),
        ("on", "", "turns gears off"),
        ("on", "watch-only", "turns gears off"),
        ("", "watch-only", "only watched"),
        ("watch-only", "", "no longer watched"),
    ],
)
def test_it_says_when_gears_go_on_or_off(scripted, push, flags, before, after, words):
    scripted.change.gears_before, scripted.change.gears_after = before, after
    result = push(f"FLEET {flags}")
    assert words in (result.stderr if flags else result.stdout)


def test_it_says_before_the_tables_that_they_are_for_the_highest_gear(scripted, push):
    scripted.change.gears_after = "on"
    scripted.change.servers.add(name="node-1")
    shown = push("FLEET").stdout
    assert shown.index("for the highest gear") < shown.index("Speed before")


def test_a_controller_that_would_ignore_gears_is_sent_nothing(scripted, push):
    scripted.savings = None
    result = push("FLEET")
    assert result.exit_code == 1 and "too old for gears" in result.stderr
    assert scripted.pushed is None and push("FLEET --no-gears").exit_code == 0
