"""The agent's delay from datagram to write, and what it costs the host.

The controller and the agent are real processes. The cpufreq files are plain ones, so the time that
a driver takes to change speed is not included. The cost of polling, and the delay on a host
with many policies, are shown beside the targets. Linux only.
"""

import ctypes
import os
import select
import socket
import tempfile
import time
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import psutil

from benchmarks.support.results import Row, report
from lowgear_agent.client import REPEAT_SECONDS
from lowgear_agent.host.sysfs import Machine
from tests.agent.harness import AgentProcess, run_arguments, until
from tests.agent.real_controller import RealController
from tests.agent.trees import Host

IN_MODIFY = 2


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


def with_datagrams(controller, policies, rises, lull):
    with running_agent(controller, policies) as (host, pid, sender):
        last = policies[-1][0]
        median, tail = 1000 * np.percentile(delays(host, sender, last, rises, lull), [50, 99])
        # Each request leaves the server idle, and so takes two datagrams and asks for two switches.
        busy = share_of_a_core(pid, 10, 2000, lambda n: sender.send(b"0" if n % 2 else b"1"))
        time.sleep(0.5)
        assert host.khz(last) == 1_200_000, "an idle host must come down"
        log = (host.socket.parent / "log").read_text()
        assert "guard" not in log, "at full speed there is nothing to switch"
        assert "switch_delay" not in log, "nor is there on a host that is held up"
        share_of_a_core(
            pid, 6, 1 / REPEAT_SECONDS, lambda _: sender.send(b"0")
        )  # let it come to rest
        rest = share_of_a_core(pid, 20, 1 / REPEAT_SECONDS, lambda _: sender.send(b"0"))
        return median, tail, psutil.Process(pid).memory_info().rss / 1e6, rest, busy


def main():
    this_machine = [list(range(os.cpu_count()))]
    with tempfile.TemporaryDirectory() as folder, closing(RealController(Path(folder))) as real:
        median, tail, megabytes, rest, busy = with_datagrams(real, this_machine, 1000, 0.01)
        many = with_datagrams(real, [[cpu] for cpu in range(48)], 100, 0.1)
        with running_agent(real, this_machine, "--activity", "poll") as (_, pid, _):
            polling = share_of_a_core(pid, 5, 1, lambda _: None)
    print(
        f"With 48 policies: median {many[0]:.3f} ms and 99th percentile {many[1]:.3f} ms to the "
        f"last write; CPU {many[3]:.3%} at rest.\n"
        f"With --activity poll: CPU {polling:.2%}.\n"
        f"A socket here queues {Machine(Path('/sys')).datagram_queue_length()} datagrams.\n"
    )
    report(
        [
            Row("Agent, datagram to write, median", f"{median:.3f} ms", "< 0.2 ms", median < 0.2),
            Row("Agent, datagram to write, 99th", f"{tail:.3f} ms", "< 1 ms", tail < 1),
            Row("Agent, memory", f"{megabytes:.0f} MB", "< 80 MB", megabytes < 80),
            Row("Agent, CPU at rest", f"{rest:.3%}", "< 0.2%", rest < 0.002),
            Row("Agent, CPU at 1,000 requests a second", f"{busy:.2%}", "< 5%", busy < 0.05),
            Row("The same with 48 policies", f"{many[4]:.2%}", "< 5%", many[4] < 0.05),
        ]
    )


if __name__ == "__main__":
    main()
