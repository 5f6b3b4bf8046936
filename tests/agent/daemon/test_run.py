"""The agent as an operator meets it: a process, on real gRPC."""

import json
import signal
import urllib.request

import pytest
from click.testing import CliRunner

from lowgear_agent.cli import main
from lowgear_proto.v1 import agent_pb2 as pb
from tests.agent.harness import ScriptedController, free_port, run_arguments, send, speeds
from tests.waiting import PATIENCE, until


def test_it_follows_datagrams_reports_and_leaves_no_trace(host, controller, spawn):
    before, metrics = host.snapshot(), free_port()
    agent = spawn(*run_arguments(host, controller.port), "--metrics", f"127.0.0.1:{metrics}")
    hello = controller.hello()
    assert (hello.name, hello.role, hello.HasField("applied")) == ("s1", pb.ROLE_SERVER, False)
    assert host.snapshot() == before

    assert controller.offer(speeds(7, late_threshold_seconds=[0.25])).applied
    assert host.khz() == 1_800_000
    rejected = controller.offer(speeds(8, busy_speed=3, full_speed=3))
    assert not rejected.applied and "3 GHz is beyond CPU 0" in rejected.reason
    send(f"{host.socket}.durations", b"0.1,0.3 api")
    for datagram, khz in [(b"0", 1_200_000), (b"2", 1_800_000)]:
        send(host.socket, datagram)
        until(lambda khz=khz: host.khz() == khz)
    until(lambda: send(host.socket, b"2") or (controller.report and controller.report.host.work))
    until(lambda: controller.report.late_counts)

    scraper = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    page = scraper.open(f"http://127.0.0.1:{metrics}/metrics").read().decode().splitlines()
    labels = '{application="api",server="",threshold_seconds="0.25"}'
    assert {
        "lowgear_agent_connected 1.0",
        "lowgear_agent_revision 7.0",
        "lowgear_agent_speed_hertz 1.8e+09",
        'lowgear_agent_assignments_total{result="rejected"} 1.0',
        f"lowgear_agent_timed_requests_total{labels} 2.0",
        f"lowgear_agent_late_requests_total{labels} 1.0",
    } <= set(page)
    assert not any("energy" in line for line in page)

    assert agent.stop() == 0
    assert host.snapshot() == before
    assert [path.name for path in host.state_dir.iterdir()] == ["assignment.json"]
    assert not host.socket.exists()
    assert "Applied revision 7" in agent.log and "Rejected revision 8" in agent.log
    assert "Traceback" not in agent.log


def test_it_stands_alone_after_a_kill_and_finds_the_controller_again(host, controller, spawn):
    before = host.snapshot()
    first = spawn(*run_arguments(host, controller.port))
    controller.hello()
    assert controller.offer(speeds(5)).applied
    controller.stop()
    first.kill()

    second = spawn(*run_arguments(host, controller.port))
    until(lambda: "without the controller" in second.log)
    send(host.socket, b"0")
    until(lambda: host.khz() == 1_200_000)

    returned = ScriptedController(controller.port)
    try:
        assert returned.hello().applied == pb.Version(epoch="e", serial=5)
    finally:
        returned.stop()
    second.process.send_signal(signal.SIGINT)
    assert second.process.wait(PATIENCE) == 0
    assert host.snapshot() == before, "it took its own settings for the host's"


def test_restore_undoes_a_killed_agent_but_not_a_running_one(host, controller, spawn):
    def restore(*options):
        return CliRunner().invoke(main, ["restore", "--state-dir", str(host.state_dir), *options])

    before = host.snapshot()
    agent = spawn(*run_arguments(host, controller.port))
    controller.hello()
    assert controller.offer(speeds()).applied
    refused = restore()
    assert refused.exit_code == 1 and "Another agent is running" in refused.stderr
    agent.kill()
    left = host.snapshot()

    assert "would write ondemand" in restore("--dry-run").stdout
    assert json.loads(restore("--dry-run", "--json").stdout)["dry_run"]
    assert host.snapshot() == left != before
    assert json.loads(restore("--json").stdout)["restored"] == [
        f"{host.policy()}: ondemand, 1.2 GHz to 2.4 GHz"
    ]
    assert host.snapshot() == before
    assert "Nothing to restore" in restore().stdout


def test_a_dry_run_prints_each_change_and_makes_none(host, controller, spawn):
    before = host.snapshot()
    agent = spawn(*run_arguments(host, controller.port), "--dry-run")
    controller.hello()
    answer = controller.offer(speeds())
    assert not answer.applied and "--dry-run" in answer.reason
    assert f"would write userspace to {host.policy()}/scaling_governor" in agent.log
    assert f"would write 1800000 to {host.policy()}/scaling_setspeed" in agent.log
    assert host.snapshot() == before
    assert not host.state_dir.exists() and not host.socket.exists()
    assert agent.stop() == 0
    assert "would write ondemand" in agent.log


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--cpus", "3-1"], "not a list of CPUs"),
        (["--cpus", "0-99999999999"], "not a list of CPUs"),
        (["--name", "a\nb"], "cannot be a name"),
        (["--router", "loopback"], "Add --role balancer"),
        (["--role", "balancer"], "--socket is for a server"),
        (["--controller", "nowhere"], "is not an address"),
        (["--metrics", "9100"], "is not an address"),
        (["--guard", "arrivals", "--activity", "poll"], "Only --activity datagram"),
        (["--ca", "ca.crt"], "Add --cert and --key"),
        (["--socket-group", "no-such-group"], "There is no group"),
    ],
)
def test_a_bad_option_of_run_gets_one_message_and_changes_nothing(
    host, controller, arguments, message
):
    before = host.snapshot()
    result = CliRunner().invoke(main, [*map(str, run_arguments(host, controller.port)), *arguments])
    assert result.exit_code in (1, 2) and message in result.stderr
    assert host.snapshot() == before and not host.socket.exists()
