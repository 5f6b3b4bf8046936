import asyncio
import io
import math
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from types import SimpleNamespace
from unittest.mock import AsyncMock
from wsgiref.util import FileWrapper, setup_testing_defaults
from wsgiref.validate import validator

import pytest

from lowgear_agent import client
from lowgear_agent.client import AsgiMiddleware, RequestCounter, WsgiMiddleware
from lowgear_agent.server.activity.senders import Senders
from lowgear_agent.server.durations import parse_durations
from tests.waiting import PATIENCE, until


class Listener:
    def __init__(self, path):
        self.senders = Senders()
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.bind(str(path))
        self._socket.setblocking(False)

    def count(self):
        try:
            while True:
                self.senders.receive(self._socket.recv(256), 0)
        except BlockingIOError:
            return self.senders.count

    def close(self):
        self._socket.close()


@pytest.fixture
def batches(bare_host):
    """A function that returns each (application, durations) that has come so far."""
    heard = []

    def read():
        with suppress(BlockingIOError):
            while True:
                heard.append(parse_durations(listener.recv(8192, socket.MSG_DONTWAIT)))
        return heard

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(f"{bare_host.socket}.durations")
        yield read


@pytest.fixture
def clock(monkeypatch):
    """The client's own clock, which moves only when `now` is set."""
    fake = SimpleNamespace(now=0, monotonic=lambda: fake.now, monotonic_ns=time.monotonic_ns)
    monkeypatch.setattr(client, "time", fake)
    return fake


def durations(batches):
    return [seconds for _, batch in batches() for seconds in batch]


@pytest.fixture
def agent(bare_host):
    with closing(Listener(bare_host.socket)) as listener:
        yield listener


@pytest.fixture
def counter(bare_host):
    with closing(RequestCounter(bare_host.socket)) as requests:
        yield requests


def test_without_an_agent_it_warns_once_and_finds_one_that_starts_later(bare_host, caplog):
    with closing(RequestCounter(bare_host.socket)) as counter, counter, counter:
        assert len(caplog.records) == 1
        with closing(Listener(bare_host.socket)) as agent:
            until(lambda: agent.count() == 2)


def test_a_full_queue_never_blocks_and_the_count_comes_right(agent, counter):
    def handle(_):
        with counter:
            pass

    with ThreadPoolExecutor(8) as threads:
        list(threads.map(handle, range(3000)))
    with ExitStack() as held:
        for _ in range(77):
            held.enter_context(counter)
        until(lambda: agent.count() == 77)


def test_a_forked_worker_is_a_sender_of_its_own_and_the_file_stands_alone(bare_host, agent):
    service = """
import os, runpy, sys
counter = runpy.run_path(sys.argv[1])["RequestCounter"]()
with counter:
    os.fork()
    with counter:
        sys.stdin.read()
        os._exit(0)
"""
    command = [sys.executable, "-I", "-S", "-c", service, client.__file__]
    environment = {"LOWGEAR_SOCKET": str(bare_host.socket)}
    with subprocess.Popen(command, stdin=subprocess.PIPE, env=environment) as process:
        until(lambda: agent.count() == 3)
        process.communicate(timeout=PATIENCE)


def test_asgi_counts_requests_even_when_they_fail_but_not_other_scopes(agent, counter):
    seen = {}

    async def app(scope, receive, send):
        seen[scope["type"]] = until(lambda: agent.count() is not None) and agent.count()
        raise RuntimeError

    for kind in ("lifespan", "websocket", "http"):
        with pytest.raises(RuntimeError):
            asyncio.run(AsgiMiddleware(app, counter)({"type": kind}, None, None))
    assert seen == {"lifespan": 0, "websocket": 0, "http": 1}
    assert agent.count() == 0


def test_wsgi_counts_a_request_until_its_body_is_closed(agent, counter):
    def app(environ, start_response):
        start_response("200 OK", [("Content-Type", "text/plain")])
        yield b"%d" % agent.count()

    environ = {"QUERY_STRING": ""}
    setup_testing_defaults(environ)
    body = validator(WsgiMiddleware(validator(app), counter))(environ, lambda *_: None)
    assert list(body) == [b"1"] and agent.count() == 1
    body.close()
    assert agent.count() == 0


def test_wsgi_stops_counting_a_request_that_fails(agent, counter):
    with pytest.raises(ZeroDivisionError):
        WsgiMiddleware(lambda *_: 1 / 0, counter)({}, None)
    assert agent.count() == 0


def test_wsgi_ends_a_request_once_whether_its_body_is_closed_twice_or_dropped(agent, counter):
    app = WsgiMiddleware(lambda *_: [b"one chunk"], counter)
    closed, dropped = app({}, None), app({}, None)
    assert len(closed) == 1  # from which a server works out Content-Length
    closed.close()
    closed.close()
    assert agent.count() == 1
    del dropped
    assert agent.count() == 0


def test_wsgi_hands_the_server_its_own_file_wrapper_and_counts_until_it_is_closed(agent, counter):
    file = io.BytesIO(b"text")
    app = WsgiMiddleware(lambda *_: FileWrapper(file), counter)
    body = app({"wsgi.file_wrapper": FileWrapper}, None)
    assert isinstance(body, FileWrapper) and agent.count() == 1
    body.close()
    assert file.closed and agent.count() == 0


def test_durations_go_in_full_batches_or_after_a_second(bare_host, batches, clock, monkeypatch):
    monkeypatch.setattr(client, "REPEAT_SECONDS", 3600)
    with closing(RequestCounter(bare_host.socket, application="my café")) as counter:
        for seconds in [1e-9, math.nan, -1, None, "1", *[0.5] * 65]:
            counter.record(seconds)
        assert batches() == [("my café", [0]), ("my café", [0.5] * 64)]
        clock.now = 1
        counter.record(math.inf)
        assert batches()[2:] == [("my café", [0.5, 1e6])]
        counter.record(2)
    assert batches()[3:] == [("my café", [2])]


def test_the_heartbeat_brings_an_idle_services_last_duration(bare_host, batches, monkeypatch):
    monkeypatch.setattr(client, "REPEAT_SECONDS", 0.01)
    monkeypatch.setattr(client, "_BATCH_SECONDS", 3600)
    with closing(RequestCounter(bare_host.socket)) as counter:
        counter.record(1), counter.record(2)
        until(lambda: sorted(durations(batches)) == [1, 2])


def test_durations_outlast_a_full_queue_and_never_hold_up_a_count(agent, batches, counter):
    sent = 3000  # more than a queue of 10 datagrams takes
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(counter.record, range(sent)))
    with counter:
        assert agent.count() == 1
    until(lambda: counter._sender()._durations.flush() or len(durations(batches)) >= sent)
    assert sorted(durations(batches)) == list(range(sent))


def test_a_timed_request_is_counted_and_timed_even_if_it_fails(agent, batches, counter, clock):
    with pytest.raises(KeyError), counter.timed():
        clock.now = 0.25
        assert agent.count() == 1
        raise KeyError
    assert agent.count() == 0
    counter.close()
    assert durations(batches) == [0.25]


@pytest.mark.parametrize(("timed", "recorded"), [(True, [2, 10]), (False, [])])
class TestTheMiddlewareTimesUntilTheResponseEndsOrFails:
    def test_asgi(self, batches, counter, clock, timed, recorded):
        async def app(scope, receive, send):
            for more in scope["chunks"]:
                clock.now += 1
                await send({"type": "http.response.body", "more_body": more})
            clock.now += 10
            raise RuntimeError

        send, wrapped = AsyncMock(), AsgiMiddleware(app, counter, timed=timed)
        for chunks in ([True, False], []):
            with pytest.raises(RuntimeError):
                asyncio.run(wrapped({"type": "http", "chunks": chunks}, None, send))
        counter.close()
        assert send.await_count == 2 and sorted(durations(batches)) == recorded

    def test_wsgi(self, batches, counter, clock, timed, recorded):
        def chunks():
            try:
                clock.now += 2
                yield b"text"
            finally:
                clock.now += 100

        def fail(*_):
            clock.now += 10
            raise RuntimeError

        body = WsgiMiddleware(lambda *_: chunks(), counter, timed=timed)({}, None)
        assert next(iter(body)) == b"text"
        body.close(), body.close()
        with pytest.raises(RuntimeError):
            WsgiMiddleware(fail, counter, timed=timed)({}, None)
        counter.close()
        assert sorted(durations(batches)) == recorded
