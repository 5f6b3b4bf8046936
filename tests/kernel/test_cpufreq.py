"""The agent against the real cpufreq core, governors and sysfs, over a test-only driver."""

import errno
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from pathlib import Path
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

from lowgear_agent.cli import main as lowgear_agent
from lowgear_agent.client import RequestCounter
from lowgear_agent.errors import AgentError
from lowgear_agent.host.cpufreq.processor import restore_cpufreq
from lowgear_agent.host.sysfs import Machine, read, read_optional
from tests.agent.harness import AgentProcess, Server, speeds
from tests.agent.real_controller import RealController
from tests.waiting import until

pytestmark = pytest.mark.guest

MACHINE = Machine(Path("/sys"))
CPUFREQ = MACHINE.cpu_dir / "cpufreq"
FAILING = Path("/sys/module/lowgear_test_cpufreq/parameters/failing")
PLAN = {"idle_speed": 0.8, "busy_speed": 1.7, "full_speed": 3.0, "cores": 2}  # 1.7 is not a step


def khz(policy=0):
    """What the driver itself was last told."""
    return int(read(CPUFREQ / f"policy{policy}/cpuinfo_cur_freq"))


def settings():
    """Every file of cpufreq that can be both written and read."""
    files = (path for path in CPUFREQ.rglob("*") if path.is_file())
    return {path: read_optional(path) for path in files if path.stat().st_mode & 0o600 == 0o600}


def customise(variant):
    """Give the host settings of its own that a careless restore would lose."""
    for policy in CPUFREQ.glob("policy*"):
        (policy / "scaling_governor").write_text("ondemand" if variant == "table" else "powersave")
        for name, limit in [("scaling_min_freq", "1200000"), ("scaling_max_freq", "1600000")]:
            (policy / name).write_text(limit)
            until(lambda path=policy / name, limit=limit: read(path) == limit)
    if variant == "table":
        (CPUFREQ / "ondemand/up_threshold").write_text("61")
    return settings()


def set_online(online):
    (MACHINE.cpu_dir / "cpu1/online").write_text(str(int(online)))


@pytest.fixture
def serve(tmp_path, cpufreq_driver):
    """Start a server's agent in this process; it is stopped before the driver is unloaded."""
    host = SimpleNamespace(machine=MACHINE, state_dir=tmp_path / "state")
    with ExitStack() as running:
        yield lambda **options: running.enter_context(closing(Server(host, **options))).start()
        set_online(True)
        FAILING.write_text("0")


@pytest.fixture(scope="module")
def controller(tmp_path_factory):
    with closing(RealController(tmp_path_factory.mktemp("controller"))) as running:
        yield running


def seconds_at_each_speed():
    rows = map(str.split, (CPUFREQ / "policy0/stats/time_in_state").read_text().splitlines())
    return {int(speed): int(ticks) / 100 for speed, ticks in rows}


def check_time_in_state(requests, busy_khz):
    """Serve a few requests, and compare the kernel's account of the time with ours."""
    before, began, busy = seconds_at_each_speed(), time.monotonic(), 0.0
    for _ in range(3):
        time.sleep(0.3)
        arrived = time.monotonic()
        with requests:
            time.sleep(0.6)
        busy += time.monotonic() - arrived
    after, idle = seconds_at_each_speed(), time.monotonic() - began - busy
    spent = {speed: after[speed] - before[speed] for speed in after if after[speed] > before[speed]}
    assert spent == pytest.approx({800_000: idle, busy_khz: busy}, abs=0.25)


@pytest.fixture
def agent(cpufreq_driver, controller, tmp_path, variant):
    """An agent's process that follows the real controller, and cpufreq as it was before."""
    cpufreq_driver(variant)
    before = customise(variant)
    places = ["--state-dir", tmp_path / "state", "--socket", tmp_path / "socket"]
    arguments = ["run", "--name", "s1", "--controller", controller.address, *places]
    # The test and its controller keep the guest's CPUs busy, which the guard would take for load.
    process = AgentProcess([*arguments, "--guard", "arrivals"], tmp_path / "log")
    try:
        until(lambda: "Connected" in process.log)
        controller.put_in_force()
        until(lambda: "Applied" in process.log)
        yield process, before
    finally:
        process.kill()


@pytest.mark.parametrize("variant", ["table"])
def test_time_in_state_matches_busy_and_idle_and_sigterm_leaves_no_trace(agent, tmp_path):
    process, before = agent
    until(lambda: (khz(0), khz(1)) == (2_000_000, 2_000_000), "the busy speed, with no datagrams")
    with closing(RequestCounter(tmp_path / "socket")) as requests:
        until(lambda: (khz(0), khz(1)) == (800_000, 800_000))
        check_time_in_state(requests, 2_000_000)
    assert process.stop() == 0, process.log
    assert settings() == before


@pytest.mark.parametrize(("variant", "busy"), [("table", 2_000_000), ("setpolicy", 1_700_000)])
def test_the_controllers_speeds_reach_the_driver_and_restore_undoes_a_kill(agent, tmp_path, busy):
    process, before = agent
    with closing(RequestCounter(tmp_path / "socket")) as requests:
        until(lambda: (khz(0), khz(1)) == (800_000, 800_000))
        with requests:
            until(lambda: (khz(0), khz(1)) == (busy, busy))
            process.kill()
    assert settings() != before
    result = CliRunner().invoke(lowgear_agent, ["restore", "--state-dir", str(tmp_path / "state")])
    assert result.exit_code == 0, result.output
    assert settings() == before


@pytest.mark.parametrize(("variant", "busy"), [("table", 2_000_000), ("setpolicy", 1_700_000)])
def test_a_ladder_reaches_the_driver_and_late_read_backs_raise_no_alarm(
    cpufreq_driver, serve, variant, busy
):
    cpufreq_driver(variant)
    before = customise(variant)
    server = serve()
    server.apply(speeds(**PLAN, ladder=[1.2, 1.7]))
    assert (khz(0), khz(1)) == (busy, busy)
    ends = time.monotonic() + 1.5  # long enough for an audit to fall among the switches
    while time.monotonic() < ends:
        for count, speed in [(0, 800_000), (2, busy), (1, 1_200_000)]:
            server.tell(count)
            until(lambda speed=speed: (khz(0), khz(1)) == (speed, speed))
    assert server.warnings() == ""
    server.close()
    assert settings() == before


def test_a_failing_driver_is_a_rejection_and_the_last_speed_stays(cpufreq_driver, serve):
    cpufreq_driver("table")
    server = serve(activity="hold")
    server.apply(speeds(1, **PLAN))
    FAILING.write_text("1")
    answer = server.offer(speeds(2, **PLAN | {"busy_speed": 2.4}))
    assert not answer.applied and "does not show 2.4 GHz" in answer.reason
    FAILING.write_text("0")
    assert "beyond CPUs 0-1" in server.offer(speeds(3, busy_speed=3.1, full_speed=3.1)).reason
    assert khz() == 2_000_000


@pytest.mark.parametrize(
    ("variant", "name", "value"),
    [("table", "scaling_governor", "powersave"), ("setpolicy", "scaling_max_freq", "800000")],
)
def test_another_tools_change_is_repaired_and_the_tool_named(
    cpufreq_driver, serve, tmp_path, variant, name, value
):
    cpufreq_driver(variant)
    server = serve(activity="hold")
    server.apply(speeds(**PLAN))
    planned = khz(1)
    with subprocess.Popen(
        ["sh", "-c", "printf tuned > /proc/self/comm; read _"], stdin=subprocess.PIPE
    ):
        (CPUFREQ / "policy1" / name).write_text(value)
        until(lambda: khz(1) == 800_000)
        assert "Stop TuneD" in until(server.warnings)
    until(lambda: khz(1) == planned)


@pytest.mark.parametrize("variant", ["table", "setpolicy"])
def test_a_pause_takes_more_than_the_fleets_top_speed_and_ends(cpufreq_driver, serve, variant):
    cpufreq_driver(variant)
    customise(variant)
    server = serve(activity="hold")
    plan = PLAN | {"busy_speed": 2.0, "full_speed": 2.4}
    for serial, (paused, speed) in enumerate([(True, 3_000_000), (False, 2_000_000)], 1):
        server.apply(speeds(serial, **plan, paused=paused))
        until(lambda speed=speed: (khz(0), khz(1)) == (speed, speed))
        assert server.warnings() == ""


def test_cpus_that_share_a_policy_are_one_servers(cpufreq_driver, serve, tmp_path):
    cpufreq_driver("table", shared=True)
    with pytest.raises(AgentError, match="CPUs 0-1 share one clock"):
        serve(cpus=[1])
    serve(activity="hold").apply(speeds(**PLAN))
    assert khz() == 2_000_000
    with pytest.raises(AgentError, match="Another agent holds"):
        serve(state_dir=tmp_path / "other")


@pytest.mark.parametrize("variant", ["table", "setpolicy"])
def test_a_cpu_that_goes_offline_is_made_up_for_and_restored_when_it_returns(
    cpufreq_driver, serve, tmp_path, variant
):
    cpufreq_driver(variant)
    before = customise(variant)
    set_online(False)
    with pytest.raises(OSError, match=rf"Errno {errno.EBUSY}\]"):
        khz(1)
    server = serve(activity="hold")
    server.apply(speeds(**PLAN | {"busy_speed": 2.0}))
    assert khz(0) == 3_000_000

    set_online(True)
    until(lambda: not server.warnings())
    until(lambda: (khz(0), khz(1)) == (2_000_000, 2_000_000))
    set_online(False)
    assert until(server.warnings).startswith("The plan counts on offline CPU 1")
    until(lambda: khz(0) == 3_000_000)

    with pytest.raises(AgentError, match=r"Restored 1 of 2 .* are offline"):
        server.close()
    set_online(True)
    restore_cpufreq(tmp_path / "state", dry_run=False)
    assert settings() == before


@pytest.mark.parametrize(
    ("variant", "governor"), [("table", "schedutil"), ("setpolicy", "powersave")]
)
def test_a_governor_switches_between_the_planned_limits(cpufreq_driver, serve, variant, governor):
    cpufreq_driver(variant)
    (CPUFREQ / "policy0/scaling_governor").write_text("performance")
    before = settings()
    server = serve(activity="governor")
    server.apply(speeds(**PLAN | {"idle_speed": 1.2, "busy_speed": 2.0}))
    wanted = {"governor": governor, "min_freq": "1200000", "max_freq": "2000000"}
    until(lambda: {name: read(CPUFREQ / f"policy0/scaling_{name}") for name in wanted} == wanted)
    server.close()
    assert settings() == before


def test_polling_follows_a_busy_process(cpufreq_driver, serve):
    cpufreq_driver("table")
    serve(activity="poll").apply(speeds(**PLAN))
    until(lambda: khz(1) == 800_000)
    spin = "import os\nos.sched_setaffinity(0, {1})\nprint(flush=True)\nwhile True: pass"
    with subprocess.Popen([sys.executable, "-S", "-c", spin], stdout=subprocess.PIPE) as spinner:
        try:
            spinner.stdout.readline()
            until(lambda: khz(1) == 2_000_000)
        finally:
            spinner.kill()
    until(lambda: khz(1) == 800_000)
