"""`drain`, `undrain` and `push --watch`, with a real controller and scripted agents."""

import json

import pytest

from tests.control.harness import Controller, fleet_file, policy_file
from tests.waiting import until


@pytest.fixture
def controller(tmp_path):
    with Controller(tmp_path, "--drain", "0", "--step-timeout", "2") as controller:
        controller.attach("s1", "s2")
        (lb,) = controller.attach("lb", features=["drain"])
        lb.rates = {"s1": 50, "s2": 50}
        controller.json("push", fleet_file(tmp_path), policy_file(tmp_path, 2, 2), "--force")
        yield controller


def test_drain_says_what_is_left_and_returns_once_that_has_ended(controller):
    lb = controller.agents["lb"]
    lb.open = {"s1": 3}
    first = controller.run("drain", "s1", "--timeout", "0", "--json", "-m", "new disk")
    assert first.exit_code == 1 and "still open: 3 on s1" in first.stderr
    assert json.loads(first.stdout)["open"] == {"s1": 3} and lb.shares == {"s2": 1}
    assert "3 still open" in controller.run("status").stdout

    waiting = controller.spawn("drain", "s1")
    assert "Waiting for s1 to empty" in waiting.stderr.readline()
    lb.open = {}
    assert "Drained, with nothing left open: s1" in waiting.communicate()[0]
    assert waiting.returncode == 0

    assert controller.run("undrain", "s1").exit_code == 0 and lb.shares == {"s1": 0.5, "s2": 0.5}
    assert "Already in service: s1" in controller.run("undrain", "s1").stdout
    told = [(e["action"], e["message"]) for e in controller.json("history")["entries"]]
    assert told == [("undrain", "s1"), ("drain", "s1: new disk"), ("push", "")]


def test_a_watched_push_stays_while_objectives_hold_and_goes_when_one_breaks(controller, tmp_path):
    s1, s2, lb = controller.agents.values()
    blind = controller.run("push", policy_file(tmp_path, 2, 2), "--force", "--watch", "0.1")
    assert blind.exit_code == 0 and "latency of web is unknown" in blind.stderr

    lb.late, s1.rates, s2.rates = 0.02, {"work": 0.65}, {"work": 0.65}
    until(lambda: "2.00%   at most 10% over 50 ms   met" in controller.run("status").stdout)
    until(lambda: "takes 13 Mcycles, where 10 Mcycles" in controller.run("status").stdout)
    held = controller.json("push", policy_file(tmp_path, 1.9, 1.9), "--force", "--watch", "1s")
    assert not held["watch"]["rolled_back"] and "too short" in held["watch"]["doubts"][0]

    push = controller.spawn("push", policy_file(tmp_path, 1, 1), "--force", "--watch", "5min")
    until(lambda: s1.speed.busy_speed == 1)
    lb.late = 1
    complaint = push.communicate()[1]
    assert push.returncode == 1 and "Revision 4 was rolled back, because the objective" in complaint
    assert s1.speed.busy_speed == 1.9 and s1.speed.paused
