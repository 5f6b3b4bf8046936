"""However an emulation ends, it leaves no process and no file."""

import os
import signal
import tempfile
from pathlib import Path

import pytest

from lowgear.emulation.sandbox import open_sandbox
from tests.emulation.running import SMALL_FLEET, emulating, small_emulation
from tests.waiting import until

ENDLESS = ("--requests", 10**9)


@pytest.fixture
def small(tmp_path):
    return small_emulation(tmp_path)


def child(run, word):
    (found,) = (p for p in run.processes() if any(word in part for part in p.cmdline()))
    return found


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_cleans_up_before_it_exits(small, signal_number):
    with emulating(*small, *ENDLESS) as run:
        run.wait_for("Sending")
        assert len(run.leftovers()) >= 6  # five processes and the folder
        os.killpg(run.process.pid, signal_number)  # as a terminal does
        assert run.finish(status=130) == ""
        assert run.leftovers() == []


@pytest.mark.parametrize(
    ("word", "named"),
    [
        ("store.db", "the controller"),
        ("--name=only", "the agent of only"),
        ("--name=balancer", "the agent of balancer"),
        ("emulation.cleanup", "its clean-up process"),
    ],
)
def test_the_death_of_any_child_ends_the_rest(small, word, named):
    with emulating(*small, *ENDLESS) as run:
        run.wait_for("Sending")
        child(run, word).kill()
        run.finish(status=1)
        assert f"The emulation stopped: {named} was ended" in run.stderr
        assert run.leftovers() == []


def test_a_killed_parent_is_cleaned_up_after_even_if_a_child_hangs(small):
    with emulating(*small, *ENDLESS) as run:
        run.wait_for("Sending")
        child(run, "--name=only").suspend()
        os.killpg(run.process.pid, signal.SIGKILL)
        until(lambda: not run.leftovers(), "the clean-up")


def test_a_parent_killed_while_it_starts_is_cleaned_up_after():
    with emulating() as run:
        until(lambda: list(run.scratch.glob("lowgear-*")), "the folder")
        run.process.kill()
        until(lambda: not run.leftovers(), "the clean-up")


def test_a_fleet_that_cannot_be_planned_is_refused(tmp_path):
    fleet = tmp_path / "fleet.yaml"
    fleet.write_text(SMALL_FLEET.replace("{min: 1, max: 8}", "{min: 0.1, max: 0.5}"))
    with emulating(fleet) as run:
        run.finish(status=1)
        assert "web" in run.stderr
        assert run.leftovers() == []


def test_a_balancing_that_contradicts_the_policy_is_refused(small):
    with emulating(*small, "--balancing", "least-requests") as run:
        run.finish(status=2)
        assert "fast.json is for random balancing" in run.stderr


def test_a_fleet_that_is_too_large_is_refused(tmp_path):
    fleet = tmp_path / "fleet.yaml"
    fleet.write_text(SMALL_FLEET + "    count: 2000\n")
    with emulating(fleet) as run:
        run.finish(status=1)
        assert "fleet.yaml is too large to emulate" in run.stderr


def test_a_long_temporary_folder_is_passed_over(tmp_path, monkeypatch):
    long = tmp_path / ("x" * 100)
    long.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(long))
    with open_sandbox() as sandbox:
        assert sandbox.folder.parent == Path("/tmp")
        assert sandbox.folder.stat().st_mode & 0o777 == 0o700
    assert not sandbox.folder.exists()
