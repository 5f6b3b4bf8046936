"""The client inside real web servers with three workers, reporting to a real agent."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from http.client import HTTPConnection
from pathlib import Path

import pytest
import wsproto

from lowgear_agent import client
from lowgear_agent.server.activity.senders import SILENCE_SECONDS
from tests.agent.harness import AgentProcess, ScriptedController, run_arguments, speeds
from tests.agent.trees import Host
from tests.waiting import until

WORKERS = 3
DOWNLOAD = bytes(range(256)) * 400
# Debian's uWSGI, which runs no thread of an idle worker unless it is asked to.
UWSGI = "uwsgi_python3 --http-socket fd://{fd} --module web:wsgi --processes 3 --die-on-term -L"
GUNICORN = "gunicorn --bind fd://{fd} --workers 3"
SERVERS = {
    "uwsgi-preloaded": f"{UWSGI} --master",
    "uwsgi-preloaded-threads": f"{UWSGI} --master --threads 2",
    "uwsgi-lazy": f"{UWSGI} --master --lazy-apps",
    "uwsgi-lazy-threads": f"{UWSGI} --master --lazy-apps --enable-threads",
    "gunicorn": f"{GUNICORN} web:wsgi",
    "gunicorn-preloaded": f"{GUNICORN} --preload web:wsgi",
    "gunicorn-preloaded-threads": f"{GUNICORN} --preload --threads 100 web:wsgi",
    "gunicorn-gevent": f"{GUNICORN} -k gevent web:wsgi",
    "gunicorn-preloaded-gevent": f"{GUNICORN} --preload -k gevent web:wsgi",
    "uvicorn": "uvicorn --fd {fd} --workers 3 --lifespan on --no-access-log web:asgi",
    "uvicorn-preloaded": f"{GUNICORN} --preload -k uvicorn_worker.UvicornWorker web:asgi",
}


class Site(ExitStack):
    """One web server, and an agent that starts only when asked."""

    def start(self, command):
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.host = Host(self.folder / "host").add_table_policy()
        shutil.copy(client.__file__, self.folder)
        shutil.copy(Path(__file__).with_name("services") / "web.py", self.folder)
        (self.folder / "download").write_bytes(DOWNLOAD)
        listener = self.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.address = listener.getsockname()
        self.log = self.folder / "server.log"
        path = os.pathsep.join([str(Path(sys.executable).parent), os.defpath])
        self.server = subprocess.Popen(
            command.format(fd=listener.fileno()).split(),
            cwd=self.folder,
            env={"PATH": path, "HOME": str(self.folder), "LOWGEAR_SOCKET": str(self.host.socket)},
            pass_fds=[listener.fileno()],
            stdin=subprocess.DEVNULL,
            stdout=self.enter_context(self.log.open("w")),
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        self.callback(self._kill_server)

    def start_agent(self):
        self._controller = ScriptedController()
        self.callback(self._controller.stop)
        arguments = run_arguments(self.host, self._controller.port)
        self.agent = AgentProcess(arguments, self.folder / "agent.log")
        self.callback(self.agent.kill)
        self._controller.hello()
        assert self._controller.offer(speeds(late_threshold_seconds=[SILENCE_SECONDS / 2])).applied

    def count(self):
        report = self._controller.report
        known = report and report.host.HasField("requests_present")
        return report.host.requests_present if known else None

    def late(self):
        return sum(count.late for count in self._controller.report.late_counts)

    def expect(self, count):
        deadline = time.monotonic() + 20
        until(lambda: self.count() == count or time.monotonic() > deadline)
        assert self.count() == count

    def open(self, path):
        connection = self.enter_context(closing(HTTPConnection(*self.address, timeout=30)))
        connection.request("GET", path, headers={"Connection": "close"})
        response = connection.getresponse()
        assert response.status == 200
        return response

    def get(self, path):
        with self.open(path) as response:
            return response.read()

    def hold_every_worker(self):
        """The requests in progress, by the pid of their worker."""
        held = {}
        while len(held) < WORKERS:
            response = self.open("/hold")
            held.setdefault(int(response.readline()), []).append(response)
            time.sleep(0.01 * sum(map(len, held.values())))  # a worker may still be starting
        return held

    def open_websocket(self):
        sock = self.enter_context(socket.create_connection(self.address, 30))
        protocol = wsproto.WSConnection(wsproto.ConnectionType.CLIENT)
        sock.sendall(protocol.send(wsproto.events.Request(host="localhost", target="/")))
        assert sock.recv(4096).startswith(b"HTTP/1.1 101")

    def _kill_server(self):
        with suppress(ProcessLookupError):
            os.killpg(self.server.pid, signal.SIGKILL)
        self.server.wait()


def exercise(site, name):
    asgi = name.startswith("uvicorn")

    # The agent is absent.
    assert [site.get("/") for _ in range(20)] == [b"hello"] * 20
    if asgi:
        site.open_websocket()
    else:
        assert site.get("/file") == DOWNLOAD
    held = site.hold_every_worker()

    # It starts late, and learns of every worker's requests.
    site.start_agent()
    site.expect(sum(map(len, held.values())))
    assert site.host.khz() == 1_800_000

    # A killed worker's requests are forgotten, and only those.
    victim = next(iter(held))
    os.kill(victim, signal.SIGKILL)
    del held[victim]
    site.expect(sum(map(len, held.values())))

    # It is stopped, and its queue overflows.
    site.agent.process.send_signal(signal.SIGSTOP)
    (site.folder / "release").touch()
    assert {response.read() for responses in held.values() for response in responses} == {b"done"}
    requests = int(Path("/proc/sys/net/unix/max_dgram_qlen").read_text()) // 2 + 50
    assert [site.get("/") for _ in range(requests)] == [b"hello"] * requests
    (site.folder / "release").unlink()
    last = site.open("/hold")
    site.agent.process.send_signal(signal.SIGCONT)
    time.sleep(SILENCE_SECONDS / 2)
    site.expect(1)
    (site.folder / "release").touch()
    assert last.read().endswith(b"done")
    site.expect(0)
    assert site.host.khz() == 1_200_000

    # The held requests were late. uWSGI without threads keeps some until a worker's next request.
    late = 1 if name in ("uwsgi-preloaded", "uwsgi-lazy") else len(held) + 1
    until(lambda: site.late() >= late)

    site.server.terminate()
    assert site.server.wait(20) in (0, -signal.SIGTERM)
    assert "Traceback" not in site.log.read_text()
    if asgi:
        assert all((site.folder / f"shutdown-{pid}").exists() for pid in held)


def run(name):
    with Site() as site:
        site.start(SERVERS[name])
        try:
            exercise(site, name)
        except BaseException as error:
            error.add_note(site.log.read_text())
            raise


@pytest.fixture(scope="module")
def runs(request):
    """Each run mostly waits for heartbeats, so several go side by side."""
    names = [item.callspec.id for item in request.session.items if item.module is request.module]
    with ThreadPoolExecutor(4) as threads:
        yield {name: threads.submit(run, name) for name in names}


@pytest.mark.parametrize("name", SERVERS)
def test_requests_are_served_and_counted_whatever_becomes_of_the_agent(runs, name):
    runs[name].result()
