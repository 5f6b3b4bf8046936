"""The agent's delay from datagram to write, and what it costs the host.

The agent is a real process on a real gRPC stream. Its cpufreq files are plain ones, so the time
that a driver takes to change speed is not included. Linux only.
"""

import ctypes
import os
import select
import socket
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
from results import Row, report

sys.path.insert(0, str(Path(__file__).parent.parent))

from tests.agent.harness import AgentProcess, ScriptedController, run_arguments, speeds
from tests.agent.trees import Host

SWITCHES = 5000
IN_MODIFY = 2


@contextmanager
def running_agent(host, *options):
    controller = ScriptedController()
    agent = AgentProcess(
        [*run_arguments(host, controller.port), *options], host.socket.with_name("log")
    )
    try:
        controller.hello()
        plan = speeds(planned_load=1.5, planned_rate=1000, threshold_seconds=0.1)
        assert controller.offer(plan).applied
        yield agent.process.pid
    finally:
        agent.stop()
        controller.stop()


def delays(host, sender):
    """Seconds from just before each datagram is sent until inotify tells of the write."""
    libc = ctypes.CDLL(None)
    watch = libc.inotify_init()
    libc.inotify_add_watch(watch, bytes(host.policy() / "scaling_setspeed"), IN_MODIFY)
    measured = []
    for switch in range(SWITCHES):
        time.sleep(0.001)
        began = time.perf_counter()
        sender.send(b"1" if switch % 2 else b"0")
        assert select.select([watch], [], [], 5)[0], "the agent wrote nothing"
        measured.append(time.perf_counter() - began)
        os.read(watch, 4096)
        assert host.khz() == (1_800_000 if switch % 2 else 1_200_000)
    os.close(watch)
    return measured


def share_of_a_core(pid, seconds, rate, act):
    """The CPU time of all of the agent's threads while `act` is called `rate` times a second."""

    def used():
        threads = Path(f"/proc/{pid}/task").glob("*/schedstat")
        return sum(int(path.read_text().split()[0]) for path in threads) / 1e9

    before, began = used(), time.monotonic()
    for number in range(seconds * rate):
        act(number)
        time.sleep(max(0, began + (number + 1) / rate - time.monotonic()))
    return (used() - before) / (time.monotonic() - began)


def main():
    with (
        tempfile.TemporaryDirectory() as folder,
        running_agent(host := Host(Path(folder)).add_table_policy()) as pid,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender,
    ):
        sender.connect(str(host.socket))
        median, tail = 1000 * np.percentile(delays(host, sender), [50, 99])
        busy = share_of_a_core(pid, 10, 1000, lambda n: sender.send(b"1" if n % 2 else b"0"))
        rest = share_of_a_core(pid, 20, 2, lambda _: sender.send(b"0"))
        megabytes = psutil.Process(pid).memory_info().rss / 1e6
    report(
        [
            Row("Agent, datagram to write, median", f"{median:.3f} ms", "< 0.2 ms", median < 0.2),
            Row("Agent, datagram to write, 99th", f"{tail:.3f} ms", "< 1 ms", tail < 1),
            Row("Agent, memory", f"{megabytes:.0f} MB", "< 80 MB", megabytes < 80),
            Row("Agent, CPU at rest", f"{rest:.3%}", "< 0.2%", rest < 0.002),
            Row("Agent, CPU at 1,000 switches a second", f"{busy:.2%}", "< 5%", busy < 0.05),
        ]
    )


if __name__ == "__main__":
    main()
