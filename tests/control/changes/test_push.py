"""push, rollback, pause, status and history against a real controller process."""

import json
import re
from urllib.request import ProxyHandler, build_opener

import grpc
import psutil
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from lowgear_proto.v1 import agent_pb2 as pb
from tests.control.harness import Agent, Controller, fleet_file, lowgear, policy_file
from tests.waiting import until


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder = tmp_path_factory.mktemp("push")
    with Controller(folder, "--metrics", "127.0.0.1:0") as controller:
        assert "no fleet yet" in controller.run("push", policy_file(folder, 2, 2)).stderr
        controller.attach("s1", "s2", "lb")
        controller.json("push", fleet_file(folder), policy_file(folder, 2, 2), "--force")
        assert "no earlier push" in controller.run("rollback").stderr
        yield controller


@pytest.fixture
def controller(running):
    """Each test starts from revision 1's policy: both servers at 2 GHz, with half each."""
    yield running
    for agent in running.agents.values():
        agent.verdict = lambda assignment: ""
    running.json("rollback", 1)


def test_a_push_reaches_each_agent_in_order_and_can_be_rolled_back(controller, tmp_path):
    s1, s2, lb = controller.agents.values()
    order = []
    s1.verdict = lambda a: order.append(("s1", a.speed.busy_speed)) or ""
    s2.verdict = lambda a: order.append(("s2", a.speed.busy_speed)) or ""
    lb.verdict = lambda a: order.append(("lb", a.routing.routes[0].backends[0].share)) or ""

    pushed = controller.json("push", policy_file(tmp_path, 3, 1, 0.75), "--force", "-m", "noon")

    assert sorted(order[:2]) == [("s1", 3), ("s2", 2)]
    assert order[2] == ("lb", 0.75)
    assert ("s2", 1) in order[3:]
    assert (s1.speed.planned_load, s1.speed.planned_rate) == (0.75, 75)
    assert lb.in_force.routing.routes[0].backends[1].port == 9001
    assert pushed["unreached"] == []
    (entry,) = controller.json("history", "-n", 1)["entries"]
    assert entry == pushed["entry"]
    assert (entry["action"], entry["message"], entry["outcome"]) == ("push", "noon", "applied")
    assert entry["who"].endswith("(unverified)")

    assert controller.run("rollback").exit_code == 0
    assert (s1.speed.busy_speed, s2.speed.busy_speed, lb.shares["s1"]) == (2, 2, 0.5)


def test_a_dry_run_shows_the_change_and_the_power_and_makes_none(controller, tmp_path):
    before = controller.json("history")
    result = controller.run("push", policy_file(tmp_path, 3, 1, 0.75), "--force", "--dry-run")
    # Idle is 10.32; each server adds utilisation times the rise to 10 + 5x³.
    assert "40.5 before, 55.5 after (+37.1%)" in result.stdout
    assert re.search(r"s1 +2 +3 +25.0% +25.0%", result.stdout)
    assert re.search(r"web +25.0%", result.stdout)
    assert controller.json("history") == before


def test_a_policy_without_a_certificate_is_simulated(controller, tmp_path):
    refused = controller.run("push", policy_file(tmp_path, 2, 0.6))
    assert refused.exit_code == 1
    assert "server s2" in refused.stderr and "server s1" not in refused.stderr
    assert controller.agents["s2"].speed.busy_speed == 2
    assert controller.json("push", policy_file(tmp_path, 1.9, 2))["assurance"] == "simulated"
    if psutil.LINUX:
        loaded = [part.path for part in psutil.Process(controller.process.pid).memory_maps()]
        assert not [path for path in loaded if re.search("/(numba|llvmlite|scipy)/", path)]


def test_a_rejection_rolls_back_and_says_why(controller, tmp_path):
    s1, s2, lb = controller.agents.values()
    s2.verdict = lambda a: "too hot\x1b[2J\nfake line" if a.speed.busy_speed > 2.5 else ""
    result = controller.run("push", policy_file(tmp_path, 2.9, 2.9, 0.25), "--force")
    assert result.exit_code == 1
    assert "rolled back, because s2 rejected it: too hot\\x1b[2J" in result.stderr
    assert (s1.speed.busy_speed, s2.speed.busy_speed, lb.shares["s1"]) == (2, 2, 0.5)
    assert sum(a.speed.busy_speed == 2.9 for a in s2.received) == 1
    assert controller.json("history")["entries"][0]["outcome"] == "rolled back"
    assert "was rolled back, because s2" in controller.run("status").stdout
    assert "\nfake line" not in controller.log


def test_ladders_and_sequences_reach_the_agents(controller, tmp_path):
    more = {"ladders": {"s1": [1, 2.5]}, "sequences": {"web": ["s2", "s1", "s2", "s2"]}}
    controller.json("push", policy_file(tmp_path, 2.5, 2, 0.25, **more), "--force")
    s1, _, lb = controller.agents.values()
    assert [list(a.speed.ladder) for a in s1.received[-2:]] == [[2, 2.5], [1, 2.5]]
    assert lb.in_force.routing.routes[0].sequence == [1, 0, 1, 1]


def test_concurrent_pushes_never_mix(controller, tmp_path):
    s1, s2, lb = controller.agents.values()
    marks = {agent: len(agent.received) for agent in (s1, s2, lb)}
    shares = {2.25: 0.25, 2.75: 0.75}
    pushes = [
        controller.spawn("push", policy_file(tmp_path, x, x, share), "--force", "--json")
        for x, share in shares.items()
    ]
    results = [json.loads(push.communicate()[0]) for push in pushes]
    assert [push.returncode for push in pushes] == [0, 0]
    for agent, mark in marks.items():
        revisions = [assignment.revision for assignment in agent.received[mark:]]
        assert revisions == sorted(revisions)
    assert s1.in_force.revision == max(result["revision"] for result in results)
    assert s1.speed.busy_speed == s2.speed.busy_speed
    assert lb.shares["s1"] == shares[s1.speed.busy_speed]


def test_a_trace_travels_with_its_fleet(controller, tmp_path):
    """Ten quiet seconds, then ten with three times the rate. The controller never sees the file."""
    times = [n / 50 for n in range(500)] + [10 + n / 150 for n in range(1500)]
    (trace := tmp_path / "trace.csv").write_text("t,w\n" + "".join(f"{t},0.01\n" for t in times))
    source = {"file": "trace.csv", "time": "t", "work": "w", "time_unit": "s"}
    fleet = fleet_file(tmp_path, interarrival=None, work=None, trace=source)
    controller.json("push", fleet, policy_file(tmp_path, 2, 2), "--force")
    trace.unlink()
    assert controller.json("push", policy_file(tmp_path, 2.5, 2.5))["assurance"] == "simulated"
    assert controller.agents["s1"].speed.planned_rate == pytest.approx(150 / 2, rel=0.02)


def test_pause_holds_full_speed_through_a_push_until_resume(controller, tmp_path):
    s1 = controller.agents["s1"]
    assert controller.json("pause", "-m", "not UTF-8: \udcff")["unreached"] == []
    assert s1.speed.paused and controller.json("status")["paused"]
    assert controller.agent("s1")["busy_speed"] == 3
    assert "paused" in controller.run("push", policy_file(tmp_path, 1, 1), "--force").stderr
    assert s1.speed.paused
    controller.json("resume")
    assert (s1.speed.paused, s1.speed.busy_speed) == (False, 1)
    actions = [entry["action"] for entry in controller.json("history", "-n", 3)["entries"]]
    assert actions == ["resume", "push", "pause"]


def test_bad_requests_change_nothing(running, tmp_path):
    before = running.json("history")
    fleet = json.loads(fleet_file(tmp_path).read_text())
    fleet["servers"][0]["speed"]["max"] = 1.5
    (tmp_path / "slow.json").write_text(json.dumps(fleet))
    for arguments, message in [
        (["push", policy_file(tmp_path, 2, 7), "--force"], "s2"),
        (["push", tmp_path / "slow.json", policy_file(tmp_path, 2, 2)], "policy-2-2.json"),
        (["push", tmp_path / "nothing.yaml"], "nothing.yaml"),
        (["push", policy_file(tmp_path, 2, 2), "--ladder"], "only without a policy"),
        (["rollback", 999], "no policy at revision 999"),
    ]:
        result = running.run(*arguments)
        assert result.exit_code and message in result.stderr
    assert running.json("history") == before


def test_a_stranger_gets_nothing_and_a_twin_is_refused(running):
    stranger, twin = Agent(running.address, "<b>[red]x"), Agent(running.address, "s1")
    until(lambda: twin.refusal and running.agent("<b>[red]x"))
    shown = running.run("status").stdout
    stranger.stop(), twin.stop()
    assert re.search(r"<b>\[red\]x +server +unassigned", shown)
    assert twin.refusal.code() is grpc.StatusCode.ALREADY_EXISTS
    assert stranger.received == twin.received == []


def test_an_agent_that_is_ahead_of_the_store_is_overtaken(running):
    old = running.agents["s2"]
    old.stop()
    ahead = pb.Version(epoch=old.in_force.version.epoch, serial=2**60)
    new = running.agents["s2"] = Agent(running.address, "s2", applied=ahead)
    assert until(lambda: new.in_force).version.serial > ahead.serial
    assert new.speed == old.speed


def test_metrics_health_and_reflection(running):
    address = re.search(r"metrics on (\S+)", running.log)[1]
    until(lambda: {a["state"] for a in running.json("status")["agents"]} == {"applied"})
    text = build_opener(ProxyHandler({})).open(f"http://{address}/metrics").read().decode()
    assert 'lowgear_agents{role="server",state="applied"} 2.0' in text
    assert 'lowgear_rollout_step{step="done"} 1.0' in text
    assert "lowgear_certified 0.0" in text
    with grpc.insecure_channel(running.address) as channel:
        answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
        services = ProtoReflectionDescriptorDatabase(channel).get_services()
    assert answer.status == health_pb2.HealthCheckResponse.SERVING
    assert {"lowgear.v1.AgentService", "lowgear.v1.OperatorService"} <= set(services)


def test_without_a_controller_the_message_says_so():
    result = lowgear("status", "--controller", "127.0.0.1:0")
    assert result.exit_code == 1 and "Cannot reach the controller at 127.0.0.1:0" in result.stderr
