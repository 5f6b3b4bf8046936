"""The agent's delay from datagram to write, and what it costs the host.

The controller and the agent are real processes. The cpufreq files are plain ones, so the time that
a driver takes to change speed is not included. Linux only.

The CPU time under load depends on net.unix.max_dgram_qlen, which is 10 unless systemd has raised it
to 512. So it is also taken at 512, in a network namespace of its own, if this user may make one.
"""

import ctypes
import json
import os
import select
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import psutil

from benchmarks.support.results import Row, report, under
from lowgear_agent.client import REPEAT_SECONDS
from lowgear_agent.host.sysfs import Machine
from tests.agent.harness import AgentProcess, run_arguments
from tests.agent.real_controller import RealController
from tests.agent.trees import Host
from tests.waiting import until

IN_MODIFY = 2
ONE_POLICY, MANY_POLICIES = [list(range(os.cpu_count()))], [[cpu] for cpu in range(48)]
SYSTEMD_QUEUE = 512
# Runs the command that follows it. Each network namespace has its own value of the setting.
WITH_SYSTEMD_QUEUE = [
    *("unshare", "--map-root-user", "--net", "sh", "-ec"),
    f'ip link set lo up; echo {SYSTEMD_QUEUE} >/proc/sys/net/unix/max_dgram_qlen; exec "$@"',
    "sh",
]


@contextmanager
def running_agent(controller, policies, *options):
    """Yields its host, its pid, and a socket to it."""
    with (
        tempfile.TemporaryDirectory() as folder,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender,
    ):
        host = Host(Path(folder))
        for cpus in policies:
            host.add_table_policy(cpus)
        host.machine.procfs.symlink_to("/proc")
        agent = AgentProcess([*run_arguments(host, controller.port), *options], Path(folder, "log"))
        try:
            until(lambda: "Connected" in agent.log)
            controller.put_in_force()
            until(lambda: "Applied" in agent.log)
            if host.socket.exists():
                sender.connect(str(host.socket))
            yield host, agent.process.pid, sender
            if not options:  # a polling agent rightly warns of its delay
                assert "guard" not in agent.log, "at full speed there is nothing to switch"
                assert "switch_delay" not in agent.log, "nor is there on a host that is held up"
        finally:
            agent.stop()


def delays(host, sender, watched, rises, lull):
    """Seconds from just before a request's datagram is sent until inotify tells of the write."""
    libc = ctypes.CDLL(None)
    watch = libc.inotify_init()
    libc.inotify_add_watch(watch, bytes(host.policy(watched) / "scaling_setspeed"), IN_MODIFY)

    def switch(datagram, khz):
        began = time.perf_counter()
        sender.send(datagram)
        assert select.select([watch], [], [], 5)[0], "the agent wrote nothing"
        took = time.perf_counter() - began
        os.read(watch, 4096)
        assert host.khz(watched) == khz
        return took

    measured = []
    for _ in range(rises):
        switch(b"0", 1_200_000)
        time.sleep(lull)
        measured.append(switch(b"1", 1_700_000))
        time.sleep(0.001)
    os.close(watch)
    return measured


def share_of_a_core(pid, seconds, rate, act):
    """The CPU time of all of the agent's threads while `act` is called `rate` times a second."""

    def used():
        threads = Path(f"/proc/{pid}/task").glob("*/schedstat")
        return sum(int(path.read_text().split()[0]) for path in threads) / 1e9

    before, began = used(), time.monotonic()
    for number in range(round(seconds * rate)):
        act(number)
        time.sleep(max(0, began + (number + 1) / rate - time.monotonic()))
    return (used() - before) / (time.monotonic() - began)


def queue_length():
    return Machine(Path("/sys")).datagram_queue_length()


def cpu_under_load(controller, policies):
    with running_agent(controller, policies) as (host, pid, sender):
        # Each request leaves the server idle, and so takes two datagrams and asks for two switches.
        busy = share_of_a_core(pid, 10, 2000, lambda n: sender.send(b"0" if n % 2 else b"1"))
        time.sleep(0.5)
        assert host.khz(policies[-1][0]) == 1_200_000, "an idle host must come down"
    work = f"CPU at 1,000 requests a second, {len(policies)} policies, queue of {queue_length()}"
    return under(work, busy, 0.05, "{:.2%}")


def delay_and_rest(controller, policies, rises, lull):
    with running_agent(controller, policies) as (host, pid, sender):
        taken = delays(host, sender, policies[-1][0], rises, lull)
        median, tail = 1000 * np.percentile(taken, [50, 99])
        for seconds in (6, 20):  # the first lets it come to rest
            rest = share_of_a_core(pid, seconds, 1 / REPEAT_SECONDS, lambda _: sender.send(b"0"))
        megabytes = psutil.Process(pid).memory_info().rss / 1e6
    if len(policies) == 1:
        yield under("Datagram to write, median", median, 0.2, "{:.3f} ms")
        yield under("Datagram to write, 99th percentile", tail, 1, "{:.3f} ms")
    else:
        print(f"To the last write of {len(policies)}: median {median:.3f} ms, 99th {tail:.3f} ms")
    yield under(f"Memory, {len(policies)} policies", megabytes, 80, "{:.0f} MB")
    yield under(f"CPU at rest, {len(policies)} policies", rest, 0.002, "{:.3%}")


def rows_with_systemd_queue():
    """The rows under load, from this script in a namespace. `env` reports a missing `unshare`."""
    if subprocess.call(["env", *WITH_SYSTEMD_QUEUE, "true"]):
        print(f"Left out a queue of {SYSTEMD_QUEUE}, which needs `ip` and a network namespace.")
        return []
    command = [*WITH_SYSTEMD_QUEUE, sys.executable, "-m", "benchmarks.agent", "--load-only"]
    return [Row(**row) for row in json.loads(subprocess.check_output(command))]


def main():
    with tempfile.TemporaryDirectory() as folder, closing(RealController(Path(folder))) as real:
        rows = [cpu_under_load(real, policies) for policies in (ONE_POLICY, MANY_POLICIES)]
        if "--load-only" in sys.argv:
            print(json.dumps([vars(row) for row in rows]))
            return
        if queue_length() != SYSTEMD_QUEUE:
            rows += rows_with_systemd_queue()
        rows += delay_and_rest(real, ONE_POLICY, 1000, 0.01)
        rows += delay_and_rest(real, MANY_POLICIES, 100, 0.1)
        with running_agent(real, ONE_POLICY, "--activity", "poll") as (_, pid, _):
            print(f"With --activity poll: CPU {share_of_a_core(pid, 5, 1, lambda _: None):.2%}")
    report(rows)


if __name__ == "__main__":
    main()
