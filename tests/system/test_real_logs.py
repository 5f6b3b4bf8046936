"""`lowgear fit` on what a real nginx and a real HAProxy write under a known load."""

import asyncio
import contextlib
import socket
import subprocess
import time

import numpy as np
import pytest

from tests.emulation.running import wait_until
from tests.fitting.logs import SPEED, fitted

SECONDS, RATE = 18, 40
# Long enough that the delays of a busy test machine are a small part.
MEAN_DURATIONS = {"api": 0.4, "render": 0.6}

NGINX = """
daemon off; master_process off; pid nginx.pid; error_log stderr;
events {}
http {
  client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .;
  scgi_temp_path .;
  log_format usual '$remote_addr - $remote_user [$time_local] "$request" $status '
                   '$body_bytes_sent "$http_referer" "$http_user_agent" $request_time';
  log_format fine '$msec "$request" $status rt=$request_time urt="$upstream_response_time"';
  log_format json escape=json '{"msec":$msec,"uri":"$uri","request_time":$request_time}';
  access_log nginx.log usual; access_log nginx-msec.log fine; access_log nginx.jsonl json;
  server { listen 127.0.0.1:%d; location / { proxy_pass http://127.0.0.1:%d; } }
}
"""
HAPROXY = """
global
  log stdout format rfc3164 local0
  nbthread 1
  maxconn 200
defaults
  mode http
  log global
  option httplog
  option dontlognull
  timeout connect 60s
  timeout client 60s
  timeout server 60s
listen web
  bind 127.0.0.1:%d
  server only 127.0.0.1:%d
"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def is_listening(port):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def proxy(command, port, output):
    with output.open("w") as stream, subprocess.Popen(command, stdout=stream) as process:
        try:
            wait_until(lambda: process.poll() is not None or is_listening(port), command[0])
            assert process.poll() is None
            yield
        finally:
            process.terminate()


async def serve(reader, writer):
    """Take as long as the path says."""
    path = (await reader.readuntil(b"\r\n\r\n")).split()[1]
    await asyncio.sleep(float(path.rpartition(b"/")[2]))
    writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\nConnection: close\r\n\r\n")
    writer.close()


async def request(port, start, path):
    await asyncio.sleep(start - time.monotonic())
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(f"GET {path} HTTP/1.1\r\nHost: test\r\nConnection: close\r\n\r\n".encode())
    assert (await reader.read()).startswith(b"HTTP/1.1 200")
    writer.close()


async def offer(load, backend, ports):
    async with await asyncio.start_server(serve, sock=backend):
        now = time.monotonic()
        await asyncio.gather(
            *(
                request(port, now + at, f"/{name}/{took}")
                for at, name, took in load
                for port in ports
            )
        )


@pytest.fixture(scope="module")
def load():
    rng = np.random.default_rng(1)
    times = np.sort(rng.uniform(0, SECONDS, SECONDS * RATE))
    names = rng.choice(list(MEAN_DURATIONS), len(times), p=[0.75, 0.25])
    return [
        (at, name, MEAN_DURATIONS[name] * rng.uniform(0.8, 1.2))
        for at, name in zip(times, names, strict=True)
    ]


@pytest.fixture(scope="module")
def logs(tmp_path_factory, load):
    folder, nginx, haproxy = tmp_path_factory.mktemp("proxies"), free_port(), free_port()
    backend = socket.create_server(("127.0.0.1", 0))
    (folder / "nginx.conf").write_text(NGINX % (nginx, backend.getsockname()[1]))
    (folder / "haproxy.cfg").write_text(HAPROXY % (haproxy, backend.getsockname()[1]))
    with (
        proxy(["nginx", "-e", "stderr", "-p", folder, "-c", "nginx.conf"], nginx, folder / "out"),
        proxy(["haproxy", "-db", "-f", folder / "haproxy.cfg"], haproxy, folder / "haproxy.log"),
    ):
        asyncio.run(offer(load, backend, [nginx, haproxy]))
        wait_until(
            lambda: all(
                (folder / n).read_text().count("GET") == len(load)
                for n in ("nginx.log", "haproxy.log")
            ),
            "the last log lines",
        )
    return folder


@pytest.mark.parametrize("name", ["nginx.log", "nginx-msec.log", "nginx.jsonl", "haproxy.log"])
def test_a_real_log_gives_back_the_rate_and_the_mean_work(logs, load, name):
    result = fitted(logs / name, "--prefix=/api", "--prefix=/render", "-o", logs / "out.yaml")
    assert result["requests"] == len(load)
    for application in MEAN_DURATIONS:
        durations = [took for _, owner, took in load if owner == application]
        found = result["traffic"][application]
        rate, work = (
            found["rate"] * SECONDS / len(durations),
            found["mean_work"] / SPEED / np.mean(durations),
        )
        print(f"{name}, {application}: rate {rate - 1:+.1%}, mean work {work - 1:+.1%}")
        assert (rate, work) == pytest.approx((1, 1), abs=0.05)
