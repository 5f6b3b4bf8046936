"""Faults that must harm no traffic, against a real controller. Its agents are scripted."""

import json
import signal
import sqlite3
import sys
from contextlib import closing

import psutil
import pytest

from tests.control.harness import Controller, fleet_file, policy_file
from tests.waiting import until


def edited(path, edit):
    fleet = json.loads(path.read_text())
    edit(fleet)
    path.write_text(json.dumps(fleet))
    return path


def with_second_balancer(path):
    return edited(path, lambda fleet: fleet["balancers"].append({"name": "lb2"}))


def warnings(controller):
    return " ".join(controller.json("status")["warnings"])


def lost(controller):
    return {agent["name"] for agent in controller.json("status")["agents"] if agent["lost"]}


@pytest.fixture
def controller(tmp_path, request):
    with Controller(tmp_path, *getattr(request, "param", ())) as controller:
        yield controller


def start(controller, *more, fleet=None):
    agents = controller.attach("s1", "s2", "lb", *more)
    fleet = fleet or fleet_file(controller.folder)
    controller.json("push", fleet, policy_file(controller.folder, 2, 2), "--force")
    return agents


def test_a_typo_in_the_port_is_rolled_back_even_by_a_balancer_of_the_first_release(
    controller, tmp_path
):
    *_, lb = start(controller)
    lb.dead = {8008}
    typo = edited(
        fleet_file(tmp_path), lambda f: [s.update(ports={"web": 8008}) for s in f["servers"]]
    )
    result = controller.run("push", typo, policy_file(tmp_path, 2, 2), "--force")
    assert result.exit_code == 1 and "reaches no back end of web" in result.stderr
    assert [backend.port for backend in lb.in_force.routing.routes[0].backends] == [9000, 9001]


def test_a_server_that_keeps_an_absent_ones_traffic_is_not_slowed(controller, tmp_path):
    s1, s2, lb = controller.attach("s1", "s2", "lb")
    controller.json("push", fleet_file(tmp_path), policy_file(tmp_path, 1.2, 2.4, 0.1), "--force")
    s1.stop()
    until(lambda: not controller.agent("s1")["connected"])
    controller.json("push", policy_file(tmp_path, 2.4, 1.2, 0.9), "--force")
    assert lb.shares["s2"] == pytest.approx(0.9)
    assert all(each.speed.paused or each.speed.busy_speed >= 2.4 for each in s2.received)
    assert "Running s2 at full speed" in warnings(controller)


def test_one_applications_failure_leaves_the_others_on_their_servers(controller, tmp_path):
    def add_admin(fleet):
        listen = {"address": "127.0.0.1", "port": 8001}
        gaps = {"distribution": "exponential", "mean": 0.1}
        admin = {"name": "admin", "listen": listen, "interarrival": gaps}
        fleet["applications"].append(fleet["applications"][0] | admin)
        for index, server in enumerate(fleet["servers"]):
            server["applications"].append("admin")
            server["ports"]["admin"] = 9100 + index

    names = "s1", "s2", "s3"
    *_, lb = controller.attach(*names, "lb")
    even = dict.fromkeys(names, 1 / 3)
    document = {"routing": {"web": even, "admin": even}, "speeds": dict.fromkeys(names, 2)}
    (policy := tmp_path / "policy.json").write_text(json.dumps(document))
    controller.json("push", edited(fleet_file(tmp_path, names), add_admin), policy, "--force")
    lb.dead = {("admin", "s1"), ("admin", "s2")}
    until(lambda: lb.in_force.revision == 2)
    assert min(lb.shares.values()) > 0.2
    assert controller.json("status")["entry"]["down"] == ["admin on s1", "admin on s2"]
    assert "cannot reach admin on s1, admin on s2" in warnings(controller) and not lost(controller)


def test_a_balancer_that_is_cut_off_does_not_hide_a_rejection(controller, tmp_path):
    s1, _, _, lb2 = start(controller, "lb2", fleet=with_second_balancer(fleet_file(tmp_path)))
    lb2.dead = {"s1", "s2"}
    s1.verdict = lambda assignment: "too hot" if assignment.speed.busy_speed > 2 else ""
    result = controller.run("push", policy_file(tmp_path, 3, 1, 0.75), "--force")
    assert result.exit_code == 1 and "s1 rejected it" in result.stderr


@pytest.mark.parametrize("controller", [["--step-timeout=2", "--lost-after=2"]], indirect=True)
def test_an_agent_that_never_answers_fails_one_push_and_is_then_lost(controller, tmp_path):
    s1, *_ = start(controller)
    controller.json("pause")  # which holds re-planning back
    s1.verdict = lambda assignment: None
    pushes = [controller.run("push", policy_file(tmp_path, 2.5, 2.5), "--force") for _ in range(2)]
    assert [push.exit_code for push in pushes] == [1, 0]
    assert "does not answer" in until(lambda: controller.agent("s1")["lost"])


def test_a_silent_balancer_loses_its_vote(controller, tmp_path):
    *_, lb2 = start(controller, "lb2", fleet=with_second_balancer(fleet_file(tmp_path)))
    controller.json("pause")
    lb2.dead = {"s1"}
    until(lambda: lost(controller))
    lb2.reports = False
    until(lambda: not lost(controller))
    assert "Balancer lb2 is not reporting" in warnings(controller)


@pytest.mark.parametrize("controller", [["--drift-window=10", "--replan-on-drift"]], indirect=True)
def test_keep_alive_is_named_and_never_planned_for(controller):
    s1, s2, _ = start(controller)
    s1.rates = s2.rates = {"work": 0.5}  # as planned, with no new connection at all
    until(lambda: "keep-alive" in warnings(controller))
    later = s1.uptime + 40  # four windows
    until(lambda: s1.uptime > later)
    status = controller.json("status")
    assert "rate" not in status["applications"][0] and status["drift"] == []
    assert "planning again" not in controller.log


def test_a_planner_that_cannot_start_is_a_warning_and_pause_still_works(controller):
    if sys.platform != "linux":
        pytest.skip("it sets another process's limits")
    *_, lb = start(controller)
    process = psutil.Process(controller.process.pid)
    limits = process.rlimit(psutil.RLIMIT_NOFILE)
    process.rlimit(psutil.RLIMIT_NOFILE, (3, limits[1]))  # so it can make no pipe
    lb.dead = {"s2"}
    until(lambda: "Too many open files" in controller.log and "re-plan failed" in controller.log)
    process.rlimit(psutil.RLIMIT_NOFILE, limits)
    assert "could not be started" in warnings(controller)
    assert controller.run("pause").exit_code == 0


@pytest.mark.parametrize("controller", [["--plan-timeout=2"]], indirect=True)
def test_a_planner_that_hangs_is_ended(controller, tmp_path):
    push = controller.spawn("push", fleet_file(tmp_path))
    child = controller.planner()
    child.suspend()
    assert "made no progress for 2 s" in push.communicate()[1]
    assert push.returncode == 1 and not child.is_running()


def test_a_damaged_old_entry_stops_neither_re_planning_nor_history(controller, tmp_path):
    *_, lb = start(controller)
    controller.json("push", policy_file(tmp_path, 2.5, 2.5), "--force")
    with closing(sqlite3.connect(controller.store, isolation_level=None)) as db:
        db.execute("UPDATE history SET entry = x'00' WHERE revision = 1")
    lb.dead = {"s2"}
    until(lambda: lb.shares["s2"] == 0 or "failed" in warnings(controller))
    assert lb.shares["s2"] == 0
    assert "damaged" in controller.json("history")["entries"][-1]["reason"]


@pytest.mark.parametrize("controller", [["--drift-window=10", "--replan-on-drift"]], indirect=True)
def test_the_warning_of_a_failed_plan_for_drift_lasts(controller):
    s1, s2, lb = start(controller)
    lb.verdict = lambda assignment: "no" if assignment.revision > 1 else ""
    lb.rates, s1.rates, s2.rates = {"s1": 100, "s2": 100}, {"work": 1}, {"work": 1}
    until(lambda: "re-plan failed" in controller.log)
    later = s1.uptime + 30  # a second and a half at least
    until(lambda: s1.uptime > later)
    assert "rates drifted from the fleet file" in warnings(controller)


def test_a_clean_stop_logs_no_traceback(controller, tmp_path):
    s1, *_ = start(controller)
    s1.verdict = lambda assignment: None
    push = controller.spawn("push", policy_file(tmp_path, 3, 1, 0.75), "--force")
    push.stderr.readline()
    waiting = controller.spawn("push", policy_file(tmp_path, 3, 1, 0.75), "--force")
    waiting.stderr.readline()
    controller.process.send_signal(signal.SIGTERM)
    assert controller.process.wait() == 0
    for each in (push, waiting):
        each.kill()
        each.communicate()
    assert "Traceback" not in controller.log and "ERROR" not in controller.log
