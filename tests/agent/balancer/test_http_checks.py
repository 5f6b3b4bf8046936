import asyncio
import http.server
import threading

import pytest

from lowgear_agent.balancer.http_checks import probe_http
from lowgear_agent.balancer.options import HttpChecks, RouterSettings
from tests.agent.balancer.testbed import Bed, Loopback, route
from tests.waiting import until


class Page(http.server.BaseHTTPRequestHandler):
    """The path is the status to answer with."""

    def do_GET(self):
        self.server.answering.wait()
        if self.path == "/garbage":
            self.wfile.write(b"-ERR unknown command\r\n")
        else:
            self.send_response_only(int(self.path[1:]))
            self.end_headers()


class Service(http.server.ThreadingHTTPServer):
    def __init__(self, name):
        super().__init__(("127.0.0.1", 0), Page)
        self.name, self.endpoint = name, Loopback().listener()._replace(port=self.server_port)
        self.answering = threading.Event()
        self.answering.set()
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def handle_error(self, *_):
        """A check that has given up has gone."""

    def __exit__(self, *_):
        self.answering.set()
        self.shutdown()
        self.server_close()


@pytest.mark.parametrize(
    ("path", "failure"),
    [
        ("/200", None),
        ("/302", None),
        ("/404", "status 404 for GET /404"),
        ("/503", "status 503 for GET /503"),
        ("/garbage", "no HTTP in the answer to GET /garbage"),
    ],
)
def test_only_a_good_status_passes(path, failure):
    absent = Loopback().listener()
    with Service("a") as service:
        results = asyncio.run(probe_http({service.endpoint: path, absent: path}, timeout=30))
    assert results == {service.endpoint: failure, absent: "connection refused"}


def test_a_hung_service_is_taken_out_where_its_application_has_a_page(tmp_path, monkeypatch):
    monkeypatch.setattr("lowgear_agent.balancer.health.INTERVAL_SECONDS", 0)
    settings = RouterSettings("loopback", http_checks=HttpChecks({"web": "/200"}, timeout=0.2))
    with Bed(Loopback(), settings, tmp_path) as bed:
        a, b, unasked = (bed.enter_context(Service(name)) for name in ("a", "b", "unasked"))
        balancer, other = bed.balancer(), route(bed.listener(), {unasked: 1}, application="other")
        balancer.apply(route(bed.listener(), {a: 0.5, b: 0.5}), other)
        a.answering.clear()
        unasked.answering.clear()
        until(lambda: balancer.dead() == {"a"}, seconds=30)
        a.answering.set()
        until(lambda: not balancer.dead(), seconds=30)
