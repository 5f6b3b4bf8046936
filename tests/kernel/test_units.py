"""The units of deploy/ under a real systemd, with all their confinement."""

import grp
import os
import shutil
import socket
import subprocess
import sys
import urllib.request
from pathlib import Path

import pytest
from click.testing import CliRunner
from google.protobuf.json_format import MessageToDict

from lowgear.cli.main import main as lowgear
from lowgear_agent.state import StateFile
from lowgear_proto.v1 import agent_pb2 as pb
from tests.kernel.rig.commands import run
from tests.kernel.rig.kernel import CHECKOUT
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


@pytest.fixture
def systemctl(cpufreq_driver, tmp_path):
    """A systemd that is process 1 of its own namespace, and runs only the two agents."""
    cpufreq_driver("table")
    assert not CliRunner().invoke(lowgear, ["certs", "init", str(tmp_path)]).exit_code
    speeds = pb.SpeedAssignment(idle_speed=0.8, busy_speed=2, full_speed=3, cores=2)
    route = pb.Route(application="api", address="127.0.0.1", port=80, protocol=pb.PROTOCOL_TCP)
    route.backends.add(server="edge", address="127.0.0.1", port=8080, share=1)
    routing = pb.RoutingAssignment(routes=[route])
    install("server", tmp_path, "", pb.Assignment(speed=speeds))
    install("balancer", tmp_path, BALANCER_OPTIONS, pb.Assignment(routing=routing))
    Path("/opt/lowgear").mkdir(parents=True)
    Path("/opt/lowgear/current").symlink_to(sys.prefix)
    run("systemd-sysusers", CHECKOUT / "deploy/sysusers.d/lowgear.conf")
    write(UNITS / "test.target", "[Unit]\nWants=lowgear-server.service lowgear-balancer.service\n")
    run("mount", "-t", "tmpfs", "tmpfs", "/run")  # or systemd mounts one that we cannot see
    run("ip", "address", "add", "203.0.113.1/32", "dev", "lo")  # one to masquerade as
    LOG.touch()
    command = ["unshare", "--pid", "--mount-proc", "--propagation=shared", "--kill-child"]
    command += ["/lib/systemd/systemd", "--unit=test.target", "--log-target=kmsg"]
    environment = {"container": "test", "SYSTEMD_UNIT_PATH": str(UNITS), "PATH": os.environ["PATH"]}
    with subprocess.Popen(command, env=environment) as systemd:
        inside = [f"--pid=/proc/{systemd.pid}/ns/pid_for_children", "--mount", "-t", systemd.pid]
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


def test_the_agents_work_confined_and_a_crash_restores_the_server_but_keeps_the_routes(systemctl):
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
