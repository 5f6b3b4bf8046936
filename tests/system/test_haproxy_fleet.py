"""A real controller, real agents and a real HAProxy, with clients that keep their connections."""

import contextlib
import json
import os
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.agent.harness import AgentProcess
from tests.agent.trees import Host
from tests.control.harness import Controller
from tests.system.haproxy import Haproxy
from tests.system.keep_alive import Load, WebServer
from tests.waiting import until

SERVERS = ("a", "b", "c")
SHARES = (0.6, 0.3, 0.1)
PUSHES = int(os.environ.get("LOWGEAR_TEST_PUSHES", "5"))  # at least 5; with 50, none is a roll-back


class Fleet(contextlib.ExitStack):
    def start(self, folder):
        self.folder = folder
        self.web = {name: WebServer(name) for name in SERVERS}
        for server in self.web.values():
            self.callback(server.stop)
        ports = {name: server.port for name, server in self.web.items()}
        self.haproxy = self.enter_context(Haproxy(folder, {"web": ports}))
        self.port = self.haproxy.ports["web"]
        self.controller = self.enter_context(Controller(folder, "--drain", 0.01))
        for name in SERVERS:
            host = Host(folder / name).add_table_policy()
            self._start_agent(name, "--sysfs", host.machine.sysfs, "--socket", host.socket)
        router = ["--router", "haproxy", "--haproxy-socket", self.haproxy.socket]
        self._start_agent("lb", "--role", "balancer", *router)
        until(lambda: sum(agent["connected"] for agent in self.status()["agents"]) == 4)

    def push(
        self, shares=SHARES, speeds=(2.4, 2.4, 2.4), *, application="web", threshold=10, status=0
    ):
        """No address is named: HAProxy has them."""
        server = {
            "speed": {"min": 1.2, "max": 2.4},
            "power": {"base": 10, "coefficient": 5, "exponent": 3},
            "applications": [application],
        }
        traffic = {
            "interarrival": {"distribution": "exponential", "mean": 0.01},
            "work": {"distribution": "exponential", "mean": 0.005},
        }
        fleet = {
            "slo": {"threshold": threshold, "violation": 0.1},
            "applications": [{"name": application, **traffic}],
            "servers": [{"name": name, **server} for name in SERVERS],
            "balancers": [{"name": "lb"}],
        }
        policy = {
            "routing": {application: dict(zip(SERVERS, shares, strict=True))},
            "speeds": dict(zip(SERVERS, speeds, strict=True)),
        }
        files = {self.folder / "fleet.json": fleet, self.folder / "policy.json": policy}
        for path, document in files.items():
            path.write_text(json.dumps(document))
        return self.run("push", *files, "--force", status=status)

    def run(self, *arguments, status=0):
        result = self.controller.run(*arguments)
        assert result.exit_code == status, result.output
        return result.output

    def status(self):
        return self.controller.json("status")

    def latency(self):
        (application,) = self.status()["applications"]
        return application["latency"]

    def _start_agent(self, name, *options):
        state = ["--state-dir", self.folder / f"{name}-state"]
        arguments = ["run", "--name", name, "--controller", self.controller.address, *state]
        agent = AgentProcess([*arguments, *options], self.folder / f"{name}.log")
        self.callback(lambda: print(agent.log))
        self.callback(agent.kill)


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    with Fleet() as fleet:
        fleet.start(tmp_path_factory.mktemp("fleet"))
        yield fleet


def test_a_push_that_haproxy_cannot_follow_is_refused_with_the_balancers_reason(fleet):
    before = fleet.haproxy.weights("web"), fleet.status()["revision"]
    for name, reason in [
        ("wbe", "HAProxy has no backend called 'wbe'"),
        ("a; disable frontend to-web", "a name that HAProxy does not allow"),
    ]:
        assert reason in fleet.push(application=name, status=1)
    assert (fleet.haproxy.weights("web"), fleet.status()["revision"]) == before


def test_shares_hold_and_follow_a_push_at_once(fleet):
    with Load(fleet.port, pause=0.01) as load:
        for shares in (SHARES, SHARES[::-1]):
            fleet.push(shares)
            answers = Counter(outcome.answer for outcome in load.after(time.monotonic(), 400))
            found = [answers[name] / answers.total() for name in SERVERS]
            assert found == pytest.approx(shares, abs=0.02)


def test_50_rollouts_and_10_reloads_fail_no_request(fleet):
    """A push spends most of its time starting a planner, so the rest are roll-backs to those."""
    splits = [(0.1, 0.3, 0.6), (0.3, 0.6, 0.1), (0.2, 0.2, 0.6), (0.4, 0.4, 0.2), SHARES]
    first = fleet.status()["revision"] + 1
    with Load(fleet.port, pages=[0, 0.02, 0.1]) as load, ThreadPoolExecutor(1) as beside:
        reloads = []
        for turn in range(49):
            if turn % 5 == 0:
                reloads.append(beside.submit(fleet.haproxy.reload))
            if turn < PUSHES:
                shares = splits[turn % 5]
                fleet.push(shares, [1.2 + 2 * share for share in shares])
            else:
                fleet.run("rollback", first + turn % 5)
        assert [each.result() for each in reloads] == [None] * 10
        fleet.push((0.5, 0.5, 0))
        assert set(load.next()) == {"a", "b"}
    assert (load.answers, fleet.status()["revision"]) == (set(SERVERS), first + 49)


def test_a_restart_of_each_back_end_in_turn_with_drain_fails_no_request(fleet):
    fleet.push()
    with Load(fleet.port, pages=[0, 0.5, 0, 0.1]) as load:
        for name, server in fleet.web.items():
            until(lambda name=name: name in load.next(10))
            fleet.run("drain", name)
            server.stop()
            until(lambda name=name: fleet.haproxy.column("web", "status")[name] == "DOWN")
            server.start()
            until(lambda name=name: fleet.haproxy.column("web", "status")[name] == "UP")
            assert name not in load.next(10)
            fleet.run("undrain", name)
    assert load.answers == set(SERVERS)


def test_status_shows_the_clients_own_late_share_and_soon_a_slow_service(fleet):
    fleet.push(threshold=0.4)  # which no other test has counted by
    with Load(fleet.port, clients=1, pause=0.2):
        until(lambda: fleet.latency()["threshold"] == 0.4, "status to follow the push")
        until(lambda: fleet.latency()["requests"], "the counting to begin")
    with Load(fleet.port, clients=16, pages=[0.5, *[0] * 15]) as load:
        load.next(600)
    own = sum(outcome.seconds >= 0.4 for outcome in load.outcomes) / len(load.outcomes)

    def agrees():
        shown = fleet.latency()
        return shown["requests"] >= len(load.outcomes) and abs(shown["late_share"] - own) < 0.01

    until(agrees, f"a late share of {own}", seconds=15)
    assert own > 0.05 and fleet.latency()["verdict"] != "missed"

    for server in fleet.web.values():
        server.delay = 0.5
    try:
        with Load(fleet.port, clients=20):
            until(lambda: fleet.latency()["verdict"] == "missed", seconds=15)
    finally:
        for server in fleet.web.values():
            server.delay = 0
