"""gunicorn on one CPU. On another, HAProxy, the clients, a controller and both agents."""

import asyncio
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

from benchmarks.support.timing import LOWGEAR, lowgear
from tests.agent.harness import agent_command, free_port
from tests.agent.trees import Host
from tests.system.haproxy import Haproxy
from tests.waiting import until

GHZ = 2.4  # the only speed of the stand-in cpufreq, so it cancels out
LOG_FORMAT = '%(h)s %(l)s %(u)s %(t)s "%(r)s" %(s)s %(b)s "%(f)s" "%(a)s" %(L)s cpu=%({x-cpu}o)s'
STATUS_SECONDS = 2  # `status` starts this long before the traffic ends
POLICY = {"format": 1, "routing": {"web": {"s1": 1}}, "speeds": {"s1": GHZ}}


@contextmanager
def running_on(cpu, *, urgent):
    """For this process, and for good for those that it starts meanwhile."""
    cpus, niceness = os.sched_getaffinity(0), os.getpriority(os.PRIO_PROCESS, 0)
    os.sched_setaffinity(0, {cpu})
    with suppress(PermissionError):
        os.setpriority(os.PRIO_PROCESS, 0, -20 if urgent else niceness)
    try:
        yield
    finally:
        os.setpriority(os.PRIO_PROCESS, 0, niceness)
        os.sched_setaffinity(0, cpus)


async def send_requests(port, times, sizes):
    """Each goes at its time, whatever is open. Returns its time, latency and handler's CPU time."""
    idle, began = [], time.monotonic()

    async def request(size):
        sent = time.monotonic()
        reader, writer = idle.pop() if idle else await asyncio.open_connection("127.0.0.1", port)
        writer.write(b"GET /?%d HTTP/1.1\r\nHost: web\r\n\r\n" % (size * 1e6))
        answer = await reader.readuntil(b"\r\n\r\n")
        assert answer.startswith(b"HTTP/1.1 200"), answer
        await reader.readexactly(2)
        latency = time.monotonic() - sent
        idle.append((reader, writer))
        return sent - began, latency, float(re.search(rb"(?i)x-cpu: (\S+)", answer)[1])

    tasks = []
    for due, size in zip(times, sizes, strict=True):
        await asyncio.sleep(began + due - time.monotonic())
        tasks.append(asyncio.create_task(request(size)))
    results = await asyncio.gather(*tasks)
    for _, writer in idle:
        writer.close()
    return results


class LiveSite(ExitStack):
    """Leaves the logs in `folder`. With `shared`, the agent sees only gunicorn's CPU time."""

    def __init__(self, folder, *, shared):
        super().__init__()
        self._folder, self._shared = folder, shared
        *_, self._other_cpu, self._cpu = sorted(os.sched_getaffinity(0))
        self._controller, self._metrics = (f"127.0.0.1:{free_port()}" for _ in range(2))

    def start(self, fleet, workers, window):
        # The path of a socket must be short.
        self._scratch = Path(self.enter_context(tempfile.TemporaryDirectory()))
        host, port = self._host(), free_port()
        with running_on(self._cpu, urgent=True):
            self._start_gunicorn(port, workers, host.socket)
        with running_on(self._other_cpu, urgent=True):
            self._start_haproxy(port)
            self._show_cpu_times(host)
        with running_on(self._other_cpu, urgent=False):
            self._start_lowgear(host, window)
        policy = self._folder / "policy.json"
        policy.write_text(json.dumps(POLICY))
        lowgear("push", fleet, policy, "--force", "--controller", self._controller)

    def measure(self, times, sizes):
        with ThreadPoolExecutor(1) as thread:
            with running_on(self._other_cpu, urgent=False):
                asked = thread.submit(self._status, after=max(0, times[-1] - STATUS_SECONDS))
            before = self._cpu_seconds()
            with running_on(self._other_cpu, urgent=True):
                requests = asyncio.run(send_requests(self._haproxy.ports["web"], times, sizes))
            own, core, stolen = (b - a for a, b in zip(before, self._cpu_seconds(), strict=True))
        (status,) = asked.result()["applications"]
        shutil.copy(self._haproxy.log, self._folder)
        return {
            "requests": requests,
            "status": status,
            "late_in_service": self._late_in_service(),
            "cpu_seconds": {"gunicorn": own, "core": core, "stolen": stolen},
        }

    def _host(self):
        """Plain files stand in for cpufreq."""
        host = Host(self._scratch)
        for cpu in range(os.cpu_count()):
            host.add_table_policy([cpu], steps=[round(GHZ * 1e6)])
        return host

    def _show_cpu_times(self, host):
        if not self._shared:
            host.machine.procfs.mkdir()
            (host.machine.procfs / "stat").symlink_to("/proc/stat")
            return

        def keep_writing():
            while not stopping.wait(0.1):
                ticks = {self._cpu: int(100 * self._gunicorn_seconds())}
                host.set_busy_ticks(dict.fromkeys(host.cpus, 0) | ticks)

        stopping, writer = threading.Event(), threading.Thread(target=keep_writing)
        writer.start()
        self.callback(writer.join)
        self.callback(stopping.set)

    def _spawn(self, name, command, **options):
        with (self._folder / f"{name}.out").open("w") as log:
            process = psutil.Popen(list(map(str, command)), stdout=log, stderr=log, **options)
        self.callback(process.wait)
        self.callback(process.terminate)
        return process

    def _start_gunicorn(self, port, workers, socket):
        (log := self._folder / "gunicorn.log").unlink(missing_ok=True)
        command = [sys.executable, "-m", "gunicorn", "benchmarks.support.cpu_service:app"]
        command += ["--bind", f"127.0.0.1:{port}", "--workers", workers, "--preload"]
        command += ["--access-logfile", log, "--access-logformat", LOG_FORMAT]
        environment = os.environ | {"LOWGEAR_SOCKET": str(socket), "HOME": str(self._scratch)}
        master = self._spawn("gunicorn", command, env=environment)
        until(lambda: len(master.children()) == workers, "gunicorn's workers", 60)
        self._schedstats = [Path(f"/proc/{p.pid}/schedstat") for p in (master, *master.children())]

    def _start_haproxy(self, port):
        self._haproxy = haproxy = Haproxy(self._scratch, {"web": {"s1": port}}, check="check")
        haproxy.add("global\n log stdout format raw local0\ndefaults\n log global\n option httplog")
        haproxy.replace("timeout client 30s", "timeout client 1h")  # for idle connections
        self.enter_context(haproxy)

    def _start_lowgear(self, host, window):
        options = ["--store", self._scratch / "store", "--drift-window", window]
        self._spawn("controller", [*LOWGEAR, "controller", "--listen", self._controller, *options])
        server = ["--sysfs", host.machine.sysfs, "--cpus", self._cpu, "--socket", host.socket]
        server += ["--metrics", self._metrics]
        balancer = ["--role", "balancer", "--router", "haproxy"]
        balancer += ["--haproxy-socket", self._haproxy.socket]
        for name, options in {"s1": server, "lb": balancer}.items():
            common = ["--controller", self._controller, "--state-dir", self._scratch / name]
            self._spawn(name, agent_command("run", "--name", name, *common, *options))
        until(lambda: len(self._status().get("agents", [])) == 2, "both agents", 60)

    def _status(self, after=0):
        time.sleep(after)
        command = [*LOWGEAR, "status", "--json", "--controller", self._controller]
        return json.loads(subprocess.run(command, capture_output=True, check=False).stdout or "{}")

    def _cpu_seconds(self):
        """gunicorn's, all on its core, and those that a hypervisor took from that core."""
        core = psutil.cpu_times(percpu=True)[self._cpu]
        busy = core.user + core.nice + core.system + core.irq + core.softirq
        return self._gunicorn_seconds(), busy, core.steal

    def _gunicorn_seconds(self):
        return sum(int(path.read_bytes().split()[0]) for path in self._schedstats) / 1e9

    def _late_in_service(self):
        """The late share by the middleware's durations, which `status` shows without HAProxy."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        page = opener.open(f"http://{self._metrics}/metrics").read().decode()
        totals = dict(re.findall(r"(?m)^lowgear_agent_(late|timed)_requests_total\S+ (\S+)", page))
        return float(totals["late"]) / float(totals["timed"]) if totals else None
