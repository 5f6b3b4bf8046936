"""Hosts of many CPUs, as real processes under a limit on open files."""

import json
import resource
import subprocess
import urllib.request

import pytest

from lowgear_agent.errors import AgentError
from tests.agent.harness import agent_command, free_port, run_arguments, send, speeds
from tests.agent.host.test_probe import probe
from tests.agent.trees import write_files
from tests.waiting import until

HARD = resource.getrlimit(resource.RLIMIT_NOFILE)[1]


def limited(soft, hard):
    """Not a preexec_fn: that runs gRPC's fork handlers, which can abort the child."""
    hard = "unlimited" if hard == resource.RLIM_INFINITY else hard
    return ["sh", "-c", f'ulimit -Sn {soft} && ulimit -Hn {hard} && exec "$@"', "sh"]


def command(*arguments, files):
    line = [*limited(files, files), *agent_command(*arguments)]
    return subprocess.run(line, capture_output=True, text=True)


@pytest.mark.parametrize(("kind", "hard"), [("table", HARD), ("pstate", 1024)])
@pytest.mark.slow
def test_512_cpus_follow_a_policy_and_are_restored_with_1024_files(
    bare_host, controller, spawn, kind, hard
):
    def all_at(khz):
        name = "scaling_setspeed" if kind == "table" else "scaling_min_freq"
        return all(host.read(name, cpu) == str(khz) for cpu in reversed(host.cpus))

    host, port = bare_host, free_port()
    for cpu in range(512):
        getattr(host, f"add_{kind}_policy")([cpu])
    before = host.snapshot()
    arguments = [*run_arguments(host, controller.port), "--metrics", f"127.0.0.1:{port}"]
    agent = spawn(*arguments, prefix=limited(1024, hard))
    controller.hello()
    answer = controller.offer(speeds(cores=256, switch_delay_seconds=5))
    assert answer.applied, answer.reason
    for datagram, khz in [(b"0", 1_200_000), (b"1", 1_800_000)]:
        until(lambda d=datagram, khz=khz: send(host.socket, d) or all_at(khz))
    # With the higher limit these sockets are numbered beyond what select() can take.
    scraper = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    assert b"lowgear_agent_connected 1.0" in scraper.open(f"http://127.0.0.1:{port}/metrics").read()

    if kind == "table":
        assert agent.stop() == 0, agent.log
    else:
        agent.kill()
        assert command("restore", "--state-dir", host.state_dir, files=64).returncode == 0
    after = host.snapshot()
    assert [path for path in before if before[path] != after[path]] == []
    found = json.loads(command("probe", "--sysfs", host.machine.sysfs, "--json", files=64).stdout)
    assert found["groups"][0]["policies"] == 512


@pytest.mark.parametrize("name", ["run", "measure"])
def test_too_few_files_is_the_reason_given(bare_host, controller, name):
    for cpu in range(80):
        bare_host.add_table_policy([cpu])
    before = bare_host.snapshot()
    arguments = ["measure", "--sysfs", bare_host.machine.sysfs, "--state-dir", bare_host.state_dir]
    result = command(
        *(run_arguments(bare_host, controller.port) if name == "run" else arguments), files=64
    )
    assert result.returncode == 1 and "Traceback" not in result.stderr
    assert "limit of 64 open files. Raise LimitNOFILE" in result.stderr
    assert bare_host.snapshot() == before


def test_files_that_run_out_later_are_not_blamed_on_the_host(host, serve):
    server = serve()
    server.apply(speeds(1))
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (3, limits[1]))
    try:
        answer = server.offer(speeds(2, busy_speed=2))
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert "limit of 3 open files" in answer.reason and host.khz() == 1_800_000


def test_probes_switch_delay_covers_every_policy_that_the_agent_would_drive(bare_host):
    def delay(*options):
        found = json.loads(probe(bare_host.machine.sysfs, "--json", *options).stdout)
        return found["groups"][0]["switch_delay"]

    for cpu in range(224):
        bare_host.add_table_policy([cpu])
    assert delay() > 0.0037  # as 224 policies were once timed
    assert delay("--cpus", "0-1") < 0.0003


def test_a_cores_threads_cannot_be_split(bare_host, serve):
    for cpu in range(4):
        bare_host.add_table_policy([cpu])
        topology = bare_host.machine.cpu_dir / f"cpu{cpu}/topology"
        write_files(topology, thread_siblings_list=f"{cpu % 2},{cpu % 2 + 2}")
    with pytest.raises(AgentError, match=r"leaves out CPU 2, .* Give --cpus 0,2\."):
        serve(cpus=[0])
    result = probe(bare_host.machine.sysfs, "--cpus", "0-1")
    assert result.exit_code == 1 and "Give --cpus 0-3." in result.stdout
    bare_host.set_online([0, 1, 3])
    serve(cpus=[0]).apply(speeds())
