import contextlib
import resource
from dataclasses import replace

import pytest

from lowgear.files.policy_file import save_policy
from tests.faults.live import FLEET, FULL_SPEED, LEFT, RIGHT, SERVERS
from tests.waiting import until


def restart(live, name):
    """Start a dead agent, and wait until it has applied what it had saved."""
    resumed = live.log(name).count("assignment.json")
    live.start(name)
    until(lambda: live.log(name).count("assignment.json") > resumed, "the saved assignment")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_killed_agent_comes_back_with_the_same_assignment(live):
    before = live.assignment("s-1")
    with live.traffic() as traffic:
        traffic.next()
        live.kill("s-1")
        assert traffic.served_by() == {"s-1", "s-2"}
        restart(live, "s-1")
        for speed in (0.8, 1.2):
            until(lambda speed=speed: live.speed("s-1") == speed, f"speed {speed}")
        live.await_agents()
        live.await_rest()
        traffic.next()
    assert traffic.failed == []
    assert live.assignment("s-1") == before
    # It did not take the speed that its first life left behind for the host's own.
    live.processes["s-1"].terminate()
    assert live.processes["s-1"].wait() == 0
    assert live.speed("s-1") == FULL_SPEED


def test_a_killed_balancer_routes_as_before_without_the_controller(live):
    # The loopback router dies with its agent. The kernel tests show that nftables does not.
    before = live.assignment("balancer")
    live.kill("controller")
    live.kill("balancer")
    restart(live, "balancer")
    with live.traffic() as traffic:
        assert traffic.served_by() == {"s-1", "s-2"}
    assert traffic.failed == []
    assert live.assignment("balancer") == before


def test_a_rejection_leaves_the_fleet_on_the_previous_policy(live, tmp_path):
    (tmp_path / "fleet.yaml").write_text(FLEET.replace("max: 4", "max: 6"))
    save_policy(replace(RIGHT, speeds={"s-1": 0.8, "s-2": 2, "s-3": 5}), tmp_path / "policy.json")
    before = {name: live.assignment(name)["speed"] for name in SERVERS}
    with live.traffic() as traffic:
        done = live.command("push", tmp_path / "fleet.yaml", tmp_path / "policy.json", "--force")
        live.await_rest()
        traffic.next()
    assert done.returncode == 1
    assert "s-3 rejected it" in done.stderr
    assert {response.server for response in traffic.responses} == {"s-1", "s-2"}
    assert {name: live.assignment(name)["speed"] for name in SERVERS} == before
    assert live.shares() == LEFT.routing["web"]


@pytest.mark.parametrize("name", ["assignment.json", "cpufreq.json"])
def test_damaged_saved_state_is_named_and_left_alone(live, name):
    damaged = live.state_folder("s-1") / name
    with live.traffic() as traffic:
        live.kill("s-1")
        whole = damaged.read_bytes()
        damaged.write_bytes(whole[: len(whole) // 2])
        folders = live.state_folder("s-1"), live.hosts["s-1"].sysfs
        before, logged = [contents(folder) for folder in folders], len(live.log("s-1"))
        status = live.start("s-1").wait(timeout=60)
        after, message = [contents(folder) for folder in folders], live.log("s-1")[logged:]
        damaged.write_bytes(whole)
        traffic.next()
    assert status == 1
    assert f"{damaged} is damaged" in message
    assert "Traceback" not in message
    assert after == before
    assert traffic.failed == []


@contextlib.contextmanager
def full_disk(process):
    """A limit on file size fails a write part-way, as a full disk does, and needs no root."""
    limits = resource.prlimit(process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (64, limits[1]))
    try:
        yield
    finally:
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, limits)


def test_a_full_disk_is_reported_and_keeps_the_last_saved_assignment(live):
    def warnings():
        return " ".join(w for a in live.status().agents if a.name == "s-3" for w in a.warnings)

    saved = live.state_folder("s-3") / "assignment.json"
    before = saved.read_bytes()
    with live.traffic() as traffic:
        with full_disk(live.processes["s-3"]):
            live.roll_out(RIGHT)
            until(lambda: f"Cannot write {saved}" in warnings(), "the warning")
            assert saved.read_bytes() == before
            assert traffic.served_by() == {"s-2", "s-3"}
        until(lambda: "Cannot write" not in warnings(), "the agent to try again")
    assert live.assignment("s-3")["speed"]["busy_speed"] == RIGHT.speeds["s-3"]
    assert traffic.failed == []
