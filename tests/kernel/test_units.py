"""The units of deploy/ under a real systemd, with all their confinement."""

import asyncio
import grp
import os
import shutil
import socket
import subprocess
import sys
import urllib.request
from contextlib import ExitStack
from pathlib import Path

import pytest
from click.testing import CliRunner
from google.protobuf.json_format import MessageToDict

from lowgear.cli.main import main as lowgear
from lowgear_agent.host.sleep.logind import Logind
from lowgear_agent.host.sleep.methods import PowerOff
from lowgear_agent.state import StateFile
from lowgear_proto.tls import TlsFiles
from lowgear_proto.v1 import agent_pb2 as pb
from tests.agent.harness import ScriptedController, geared
from tests.kernel.network import Namespace
from tests.kernel.rig.commands import run
from tests.kernel.rig.kernel import CHECKOUT
from tests.kernel.rig.logind import in_utmp, install_logind
from tests.waiting import until

pytestmark = pytest.mark.guest

GOVERNOR = Path("/sys/devices/system/cpu/cpufreq/policy0/scaling_governor")
UNITS = Path("/etc/systemd/system")
SOCKET = Path("/run/lowgear/activity.sock")
BALANCER_OPTIONS = "--router nftables --masquerade --metrics 127.0.0.1:7446"
LOG = Path("/run/units.log")
STATE = {"server": "/var/lib/lowgear-agent", "balancer": "/var/lib/private/lowgear-balancer"}
# This Python and the checkout may be in a home folder or in /tmp, which the units hide.
OVERRIDE = f"""
[Unit]
DefaultDependencies=no
Conflicts=shutdown.target
Before=shutdown.target
[Service]
ProtectHome=tmpfs
BindReadOnlyPaths="{sys.base_prefix}" "{sys.prefix}" "{CHECKOUT}"
Environment="PYTHONPATH={CHECKOUT}/agent:{CHECKOUT}/proto"
StandardOutput=append:{LOG}
"""


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


def install(role, certs, options, assignment):
    """As the playbook would, and with an assignment saved from before a reboot."""
    assert not CliRunner().invoke(lowgear, ["certs", "issue", str(certs), role, "edge"]).exit_code
    write(f"/etc/lowgear/{role}.env", f'LOWGEAR_NAME=edge\nLOWGEAR_OPTIONS="{options}"\n')
    shutil.copy(certs / "ca.crt", "/etc/lowgear")
    for kind in ("crt", "key"):
        shutil.copy(certs / f"{role}-edge.{kind}", f"/etc/lowgear/{role}.{kind}")
    write(UNITS / f"lowgear-{role}.service.d/test.conf", OVERRIDE)
    shutil.copy(CHECKOUT / f"deploy/systemd/lowgear-{role}.service", UNITS)
    Path(STATE[role]).parent.mkdir(mode=0o700 if role == "balancer" else 0o755, parents=True)
    Path(STATE[role]).mkdir()
    assignment.version.epoch = "before the reboot"
    saved = {"name": "edge", "role": role, "assignment": MessageToDict(assignment)}
    StateFile(Path(STATE[role], "assignment.json")).write(saved)


@pytest.fixture(scope="module")
def certs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certs")
    assert not CliRunner().invoke(lowgear, ["certs", "init", str(folder)]).exit_code
    return folder


@pytest.fixture(scope="module")
def systemctl(certs):
    """A systemd that is process 1 of its own namespace, and knows only the units of these tests."""
    speeds = pb.SpeedAssignment(idle_speed=0.8, busy_speed=2, full_speed=3, cores=2)
    route = pb.Route(application="api", address="127.0.0.1", port=80, protocol=pb.PROTOCOL_TCP)
    route.backends.add(server="edge", address="127.0.0.1", port=8080, share=1)
    routing = pb.RoutingAssignment(routes=[route])
    install("server", certs, "", pb.Assignment(speed=speeds))
    install("balancer", certs, BALANCER_OPTIONS, pb.Assignment(routing=routing))
    Path("/opt/lowgear").mkdir(parents=True)
    Path("/opt/lowgear/current").symlink_to(sys.prefix)
    run("systemd-sysusers", CHECKOUT / "deploy/sysusers.d/lowgear.conf")
    write(UNITS / "test.target", "[Unit]\n")
    install_logind(UNITS)
    run("mount", "-t", "tmpfs", "tmpfs", "/run")  # or systemd mounts one that we cannot see
    run("ip", "address", "add", "203.0.113.1/32", "dev", "lo")  # one to masquerade as
    LOG.touch()
    command = ["unshare", "--pid", "--mount-proc", "--propagation=shared", "--kill-child"]
    command += ["/lib/systemd/systemd", "--unit=test.target", "--log-target=kmsg"]
    environment = {"container": "test", "SYSTEMD_UNIT_PATH": str(UNITS), "PATH": os.environ["PATH"]}
    with subprocess.Popen(command, env=environment) as systemd:
        inside = [f"--pid=/proc/{systemd.pid}/ns/pid_for_children", "--mount", "-t", systemd.pid]
        until(Path("/run/systemd/private").exists)
        yield lambda *arguments: run("nsenter", *inside, "systemctl", *arguments)
        systemd.kill()
    print(LOG.read_text(), run("dmesg", "--userspace"))


def may_report(group):
    """Whether a user who is in only this group can reach the server's agent."""
    send = f"import _socket as s; s.socket(s.AF_UNIX, s.SOCK_DGRAM).sendto(b'0', '{SOCKET}')"
    become = f"import os; os.setgroups([]); os.setgid({grp.getgrnam(group).gr_gid}); os.setuid(33)"
    script = f"import _socket; {become}; {send}"
    done = subprocess.run([sys.executable, "-IS", "-c", script], capture_output=True, text=True)
    assert not done.returncode or "PermissionError" in done.stderr
    return not done.returncode


def balancer_metrics():
    with urllib.request.urlopen("http://127.0.0.1:7446/metrics", timeout=60) as response:
        return response.read().decode()


def test_the_agents_work_confined_and_a_crash_restores_the_server_but_keeps_the_routes(
    cpufreq_driver, systemctl
):
    cpufreq_driver("table")
    systemctl("start", "lowgear-server", "lowgear-balancer")
    until(lambda: LOG.read_text().count("Applied") == 2, seconds=120)
    assert GOVERNOR.read_text() == "userspace\n"
    until(lambda: "backend_masquerade_ports{" in balancer_metrics(), seconds=60)
    assert "conntrack_entries_limit" in balancer_metrics()

    run("systemd-sysusers", "--inline", "g www-data 33")
    assert may_report("lowgear-activity") and not may_report("www-data")
    write("/etc/lowgear/server.env", 'LOWGEAR_NAME=edge\nLOWGEAR_OPTIONS="--socket-group www-data"')
    systemctl("restart", "lowgear-server")
    until(lambda: LOG.read_text().count("Applied") == 3, seconds=120)
    assert may_report("www-data") and not may_report("lowgear-activity")

    systemctl("kill", "--signal=KILL", "lowgear-server", "lowgear-balancer")
    systemctl("stop", "lowgear-server", "lowgear-balancer")
    assert GOVERNOR.read_text() == "schedutil\n"
    with socket.create_server(("127.0.0.1", 8080)):
        socket.create_connection(("127.0.0.1", 80), 10).close()
    run("lowgear-agent", "restore", "--state-dir", "/var/lib/lowgear-balancer")
    assert run("nft", "list", "ruleset") == ""


@pytest.fixture
def controller(certs):
    """In a namespace of its own, since a host does not sleep under its controller."""
    issue = ["certs", "issue", str(certs), "controller", "c", "--host", "198.51.100.2"]
    assert not CliRunner().invoke(lowgear, issue).exit_code
    tls = TlsFiles(certs / "ca.crt", certs / "controller-c.crt", certs / "controller-c.key")
    with ExitStack() as held:
        held.callback((elsewhere := Namespace()).close)
        run("ip", "link", "add", "out", "up", "type", "veth", "peer", "in", "netns", elsewhere.path)
        held.callback(run, "ip", "link", "delete", "out")
        run("ip", "address", "add", "198.51.100.1/24", "dev", "out")
        elsewhere.ip("address add 198.51.100.2/24 dev in", "link set in up")
        with elsewhere:
            held.callback((scripted := ScriptedController(7443, "198.51.100.2", tls)).stop)
        yield scripted


def test_a_confined_agent_suspends_its_host_once_nothing_holds_it(
    waking_host, cpufreq_driver, systemctl, controller
):
    cpufreq_driver("table")
    host, options = waking_host, "--sleep suspend --controller 198.51.100.2:7443"
    write("/etc/lowgear/server.env", f'LOWGEAR_NAME=edge\nLOWGEAR_OPTIONS="{options}"')
    systemctl("start", "lowgear-server")
    assert controller.hello().sleep_method == "suspend"
    plan = geared(idle_speed=0.8, busy_speed=2, full_speed=3)
    assert controller.offer(plan).applied
    before = host.suspend_count()

    assert "cannot find out who is using it (logind: " in controller.ask_to_sleep(1)
    logind = Logind(host)
    systemctl("start", "dbus", "systemd-logind", "stranger")
    assert "it runs a balancer's agent" in controller.ask_to_sleep(2)
    systemctl("stop", "stranger")
    systemctl("start", "backup", "login")
    until(lambda: logind.inhibitors() and logind.sessions(), seconds=60)
    assert "'backup' holds a systemd inhibitor" in controller.ask_to_sleep(3)
    systemctl("stop", "backup")
    assert controller.ask_to_sleep(4) == "'root' is logged in there"
    systemctl("stop", "login")
    until(lambda: not list(Path("/run/systemd/sessions").glob("*.ref")), seconds=60)
    with in_utmp("ada"):
        assert controller.ask_to_sleep(5) == "'ada' is logged in there"
    assert host.suspend_count() == before

    assert controller.ask_to_sleep(6) == ""
    assert controller.hello().slept == 6
    assert host.suspend_count() == before + 1
    assert "Following the fallback" in LOG.read_text()
    assert controller.offer(plan).applied
    controller.report = None
    assert not any("cpufreq" in text for text in until(lambda: controller.report).warnings)

    # This systemd's poweroff.target stops the services, and leaves the guest on for other tests.
    until(lambda: not logind.is_going_down())
    asyncio.run(PowerOff(host).run(deadline=0))
    until(lambda: GOVERNOR.read_text() == "schedutil\n", "the agent to stop")
    assert logind.is_going_down()
