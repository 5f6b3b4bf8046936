"""`lowgear fit` on what real nginx, HAProxy, Caddy and Apache write under a known load."""

import asyncio
import contextlib
import os
import socket
import subprocess
import time

import numpy as np
import pytest

from tests.agent.harness import free_port
from tests.fitting.samples import SPEED, fitted
from tests.waiting import until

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
CADDY = """
{
  admin off
  auto_https off
}
http://:%d {
  bind 127.0.0.1
  log
  reverse_proxy 127.0.0.1:%d
}
"""
APACHE = r"""
ServerName test
PidFile apache.pid
ErrorLog apache.errors
User nobody
Group nogroup
LoadModule mpm_event_module /usr/lib/apache2/modules/mod_mpm_event.so
LoadModule authz_core_module /usr/lib/apache2/modules/mod_authz_core.so
LoadModule proxy_module /usr/lib/apache2/modules/mod_proxy.so
LoadModule proxy_http_module /usr/lib/apache2/modules/mod_proxy_http.so
CustomLog apache.log "%%h %%l %%u %%t \"%%r\" %%>s %%b \"%%{Referer}i\" \"%%{User-Agent}i\" %%D"
Listen 127.0.0.1:%d
ProxyPass / http://127.0.0.1:%d/ disablereuse=on
"""
LOGS = ["nginx.log", "nginx-msec.log", "nginx.jsonl", "haproxy.log", "caddy.log", "apache.log"]


def is_listening(port):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def proxy(command, port, output):
    """Its start-up lines go to `output` too."""
    folder = output.parent
    environment = {"PATH": os.environ["PATH"], "HOME": str(folder), "TZ": "UTC"}
    with (
        output.open("w") as stream,
        subprocess.Popen(
            command, stdout=stream, stderr=stream, cwd=folder, env=environment, process_group=0
        ) as process,
    ):
        try:
            until(lambda: process.poll() is not None or is_listening(port), command[0])
            assert process.poll() is None
            yield
        finally:
            process.terminate()


def logged(log):
    return sum("/api/" in line or "/render/" in line for line in log.read_text().splitlines())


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
        now, began = time.monotonic(), time.time()
        await asyncio.gather(
            *(
                request(port, now + at, f"/{name}/{took}")
                for at, name, took in load
                for port in ports
            )
        )
    return began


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
    """The folder of the logs, and the time at which the load began."""
    folder = tmp_path_factory.mktemp("proxies")
    backend = socket.create_server(("127.0.0.1", 0), backlog=1000)
    proxies = [
        (NGINX, ["nginx", "-e", "stderr", "-p", folder, "-c"], "nginx.out"),
        (HAPROXY, ["haproxy", "-db", "-f"], "haproxy.log"),
        (CADDY, ["caddy", "run", "--adapter", "caddyfile", "--config"], "caddy.log"),
        (APACHE, ["apache2", "-DFOREGROUND", "-d", folder, "-f"], "apache.out"),
    ]
    ports = []
    with contextlib.ExitStack() as stack:
        for text, command, output in proxies:
            ports.append(free_port())
            configuration = folder / f"{command[0]}.conf"
            configuration.write_text(text % (ports[-1], backend.getsockname()[1]))
            stack.enter_context(proxy([*command, configuration], ports[-1], folder / output))
        began = asyncio.run(offer(load, backend, ports))
        until(
            lambda: all(logged(folder / name) == len(load) for name in LOGS),
            "the last log lines",
        )
    return folder, began


@pytest.mark.parametrize("name", LOGS)
def test_a_real_log_gives_back_the_arrivals_and_the_mean_work(logs, load, name):
    folder, began = logs
    options = ["--prefix=/api", "--prefix=/render", "--traffic=trace", "-o", folder / "out.yaml"]
    options += ["--duration-unit=us"] if name == "apache.log" else []
    result = fitted(folder / name, *options)
    traces = [folder / entry["trace"]["file"] for entry in result["applications"]]
    arrivals = np.concatenate([np.loadtxt(t, delimiter=",", skiprows=1)[:, 0] for t in traces])
    lag = arrivals.mean() / 1e6 - began - np.mean([at for at, _, _ in load])
    print(f"{name}: arrivals {lag:+.3f} s")
    assert abs(lag) < 0.2  # the wrong end of a request would be 0.45 s off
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
