"""`test-sleep`: the order of its steps, and what it leaves behind however it ends."""

import json
import signal
import subprocess

import pytest
from grpc import StatusCode

from tests.cli.scripted_controller import host
from tests.control.harness import LOWGEAR
from tests.waiting import until


@pytest.fixture
def fleet(scripted):
    scripted.status.agents.extend(map(host, "abc"))
    return scripted


def test_one_at_a_time_each_is_drained_tested_and_put_back(fleet):
    result = fleet.run("test-sleep", "b", "a", "b")
    assert result.exit_code == 0 and "a passed: it slept, and woke in 42 s" in result.stdout
    assert fleet.done == ["drain b", "test b", "undrain b", "drain a", "test a", "undrain a"]


def test_a_host_that_was_drained_before_stays_so_and_only_the_drain_is_forced(fleet):
    fleet.status.agents[0].state = "drained"
    assert fleet.run("test-sleep", *"abc", "--at-once", 2, "--force").exit_code == 0
    assert fleet.done == ["drain! b", "test a b", "undrain b", "drain! c", "test c", "undrain c"]


def test_nothing_is_drained_for_a_test_that_cannot_pass(fleet):
    fleet.hopeless = {"b": "its agent has no --sleep"}
    result = fleet.run("test-sleep", "a", "b")
    assert result.exit_code == 1 and "b cannot be tested: its agent has no --sleep" in result.stdout
    assert "Can be tested: a." in fleet.run("test-sleep", "a", "--dry-run").stdout
    assert fleet.done == []


def test_all_leaves_out_the_drained_and_the_proven_and_goes_past_the_hopeless(fleet):
    fleet.status.agents.extend([host("repair", "drained"), host("old", proven=True)])
    fleet.status.agents.add(name="lb", role="balancer")
    fleet.hopeless = {"a": "it runs a balancer"}
    fleet.outcomes = {"b": {"failure": "a user is logged in", "awake": True}}
    result = fleet.run("test-sleep", "--all", "--json")
    assert result.exit_code == 1 and "2 of 3 servers did not pass" in result.stderr
    assert [each["server"] for each in json.loads(result.stdout)["results"]] == ["a", "b", "c"]
    assert fleet.done == ["drain b", "test b", "undrain b", "drain c", "test c", "undrain c"]


def test_a_host_that_does_not_come_back_stays_drained_and_ends_the_run(fleet):
    fleet.outcomes = {"a": {"failure": "its BMC refused the password"}}
    result = fleet.run("test-sleep", *"abc", "--at-once", 2, "--json")
    assert result.exit_code == 1 and fleet.done == ["drain a b", "test a b", "undrain b"]
    assert "Power it on by hand" in result.stderr
    assert "Not tested: c. Left drained, until you run: lowgear undrain a\n" in result.stderr
    facts = json.loads(result.stdout)
    assert (facts["untested"], facts["left_drained"]) == (["c"], ["a"])


def test_a_host_that_does_not_empty_is_put_back_untested(fleet):
    fleet.status.agents[0].open = 3
    result = fleet.run("test-sleep", "a", "--timeout", 0)
    assert result.exit_code == 1 and "3 on a" in result.stderr
    assert fleet.done == ["drain a", "undrain a"]


@pytest.mark.parametrize(
    ("step", "code", "status", "drained", "words"),
    [
        ("drain a", StatusCode.FAILED_PRECONDITION, 1, [], "left no server drained"),
        ("test a", StatusCode.FAILED_PRECONDITION, 1, [], "left no server drained"),
        ("undrain a", StatusCode.FAILED_PRECONDITION, 1, ["a"], "lowgear undrain a"),
        ("test a", StatusCode.UNAVAILABLE, 3, ["a"], "lowgear undrain a"),
    ],
)
def test_a_step_that_fails_ends_the_run_and_it_says_what_is_left(
    fleet, step, code, status, drained, words
):
    fleet.refusals = {step: (code, "No.")}
    result = fleet.run("test-sleep", "a", "b")
    assert (result.exit_code, fleet.drained()) == (status, drained) and words in result.stderr
    assert "drain b" not in fleet.done


def test_ctrl_c_says_what_is_left(fleet):
    fleet.may_wake.clear()
    command = [*LOWGEAR, "test-sleep", "a", "b", "--controller", fleet.address]

    def listen():  # a shell has its background jobs ignore the signal
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=listen) as process:
        until(lambda: "test a" in fleet.done)
        process.send_signal(signal.SIGINT)
        said = process.communicate()[1]
    assert process.returncode == 130 and "goes on with the test of a" in said
    assert "Not tested: b. Left drained, until you run: lowgear undrain a\n" in said


@pytest.mark.parametrize("arguments", [(), ("a", "--all")])
def test_it_takes_names_or_all(fleet, arguments):
    assert fleet.run("test-sleep", *arguments).exit_code == 2


def test_with_no_servers_it_does_not_speak_of_both(scripted):
    assert "to test, or give --all.\n" in scripted.run("test-sleep").stderr
