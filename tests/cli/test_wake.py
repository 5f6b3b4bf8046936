import asyncio
import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import grpc
import pytest

from lowgear.cli.operating import wake as command
from lowgear.control.api import client
from lowgear.control.power import paced
from lowgear.control.power.interface import BusyError, PowerSettings, WakeError
from lowgear.files.fleet_file import load_fleet
from lowgear.files.snapshot import dump_fleet
from lowgear_proto.v1 import operator_pb2 as pb
from lowgear_proto.v1 import operator_pb2_grpc
from tests.cli.test_gear_commands import FLEET
from tests.control.harness import lowgear
from tests.control.power.bmcs import power_file
from tests.control.store.histories import store_with


def fleet_with(sleepers, others=""):
    fleet = load_fleet(FLEET)
    model = fleet.servers[0]
    servers = [replace(model, name=name) for name in sleepers]
    servers += [replace(model, name=name, sleep=None) for name in others]
    return dump_fleet(replace(fleet, servers=tuple(servers)))


@pytest.fixture(autouse=True)
def site(tmp_path, monkeypatch):
    """Hosts a, b and c, of which b is drained, in the places of deploy/. No controller answers."""
    (woken := tmp_path / "woken").mkdir()
    defaults = {"command": ["sh", "-c", f"touch {woken}/$LOWGEAR_SERVER"]}
    power = power_file(tmp_path, {"defaults": defaults, "hosts": dict.fromkeys("abc")})
    store = store_with(tmp_path / "store", [("b", "applied")], fleet_with("abc"))
    monkeypatch.setattr(command, "POWER_FILE", power)
    monkeypatch.setattr(command, "STORE", store)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("LOWGEAR_CONTROLLER", f"127.0.0.1:{closed.getsockname()[1]}")
        yield SimpleNamespace(
            power=power, store=store, woken=lambda: "".join(sorted(p.name for p in woken.iterdir()))
        )


class Scripted(operator_pb2_grpc.OperatorServiceServicer):
    """A controller that wakes host a, and shows these states of it in turn."""

    def __init__(self):
        self.sleeps, self.requests = [pb.SleepStatus(state="asleep")], []
        self.refusal, self.answering = "", threading.Event()
        self.answering.set()

    def GetStatus(self, request, context):
        sleep = self.sleeps.pop(0) if len(self.sleeps) > 1 else self.sleeps[0]
        return pb.Status(agents=[pb.AgentStatus(name="a", state=sleep.state, sleep=sleep)])

    def Wake(self, request, context):
        self.answering.wait()
        if self.refusal:
            context.abort(grpc.StatusCode.FAILED_PRECONDITION, self.refusal)
        self.requests.append(request)
        skipped = {"b": "it is drained"}
        if not request.seconds:
            return pb.WakeResult(awake=["c"] * request.all)
        until = datetime.now(UTC) + timedelta(seconds=request.seconds)
        self.until = f"{until:%Y-%m-%dT%H:%M:%SZ}"
        return pb.WakeResult(waking=["a"], awake=["c"], skipped=skipped, awake_until=self.until)


@pytest.fixture
def controller(site, monkeypatch):
    server, scripted = grpc.server(ThreadPoolExecutor(2)), Scripted()
    operator_pb2_grpc.add_OperatorServiceServicer_to_server(scripted, server)
    monkeypatch.setenv("LOWGEAR_CONTROLLER", f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}")
    server.start()
    yield scripted
    scripted.answering.set()
    server.stop(None).wait()


def test_it_waits_past_a_passing_failure_until_the_host_is_awake(controller, site):
    controller.sleeps.append(pb.SleepStatus(state="waking", failure="the BMC is busy"))
    controller.sleeps.append(pb.SleepStatus(state="awake"))
    result = lowgear("wake", "--all", "--for", "2h", "-m", "deploy")
    assert controller.requests == [pb.WakeRequest(all=True, seconds=7200, message="deploy")]
    assert (result.exit_code, site.woken()) == (0, "")
    assert result.stdout.splitlines() == [
        "Awake: a, c.",
        "Left alone: b: it is drained.",
        f"They stay awake until {controller.until}, 2 hours from now.",
    ]


def test_a_lasting_failure_ends_the_wait(controller, monkeypatch):
    monkeypatch.setattr(command, "_FAILING_SECONDS", 0.1)
    controller.sleeps.append(pb.SleepStatus(state="waking", failure="the BMC is on fire"))
    result = lowgear("wake", "--all", "--json")
    assert result.exit_code == 1
    assert json.loads(result.stdout)["failed"] == {"a": "the BMC is on fire"}


@pytest.mark.parametrize(
    ("arguments", "status"),
    [("--all --no-wait", 0), ("--all --timeout 0", 3), ("a b --no-wait", 1)],
)
def test_the_exit_status_says_whether_all_is_as_was_asked(controller, arguments, status):
    result = lowgear("wake", *arguments.split())
    assert (result.exit_code, "Waking: a." in result.stdout) == (status, True)


def test_a_controller_that_refuses_is_not_gone_round(controller, site):
    controller.refusal = "No."
    assert (lowgear("wake", "--all").exit_code, site.woken()) == (1, "")


def test_a_controller_that_hangs_is_done_without(controller, site, monkeypatch):
    monkeypatch.setattr(client, "_QUERY_SECONDS", 0.1)
    controller.answering.clear()
    assert (lowgear("wake", "--all").exit_code, site.woken()) == (0, "ac")


def test_with_no_controller_it_says_so_and_wakes_all_but_the_drained(site):
    result = lowgear("wake", "--all", "--json")
    assert (result.exit_code, site.woken()) == (0, "ac")
    assert f"Calling the hosts without it, by {site.power}" in result.stderr
    assert json.loads(result.stdout) == {
        "by": "power file",
        "awake": [],
        "waking": ["a", "c"],
        "asleep": [],
        "failed": {},
        "skipped": {"b": "it is drained"},
        "awake_until": "",
    }


def test_a_drained_host_is_not_woken_by_name_or_by_a_flag(site):
    assert lowgear("wake", "a", "b", "--power", site.power).exit_code == 1
    assert lowgear("wake", "--all", "--without-store", "--power", site.power).exit_code == 0
    assert site.woken() == "ac"


def test_without_the_store_only_names_or_a_flag_wake_a_host(site):
    site.store.unlink()
    result = lowgear("wake", "--all")
    assert (result.exit_code, site.woken(), site.store.exists()) == (1, "", False)
    assert "name the servers, or add --without-store" in result.stderr
    assert "whether or not they are drained" in lowgear("wake", "a").stderr
    assert site.woken() == "a"
    assert (lowgear("wake", "--all", "--without-store").exit_code, site.woken()) == (0, "abc")


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("", 2, "Name the servers to wake, or give --all.\n"),
        ("all", 1, "For every server, write --all."),
        ("--all --for 30", 2, "has no unit. Write a time such as 30min, 2h"),
        ("--all --for 30m", 2, "write 30min"),
        ("--all --for soon", 2, "such as 30min, 2h"),
        ("--help", 0, "--for TIME"),
        ("--check a", 0, "3 hosts, including a."),
        ("--check a z", 1, "has no host 'z'."),
        ("a --all", 2, "not both"),
        ("a C", 1, "has no host 'C', so none was woken. Did you mean 'c'?"),
        ("--all --for 0", 1, "127.0.0.1"),
        ("--all --check", 0, "is valid, and has 3 hosts"),
    ],
)
def test_these_wake_nobody(site, arguments, status, message):
    result = lowgear("wake", *arguments.split())
    assert (result.exit_code, site.woken()) == (status, "")
    assert message in result.output


def test_with_neither_controller_nor_power_file_it_says_where_to_run_it(site):
    site.power.unlink()
    assert "as root on the controller's host" in lowgear("wake", "--all").stderr


def test_one_failure_is_reported_and_stops_no_other(site, tmp_path):
    power_file(tmp_path, {"hosts": {"a": {"command": ["false"]}, "c": {"command": ["true"]}}})
    result = lowgear("wake", "--all", "--power", site.power)
    assert result.exit_code == 1
    assert result.stdout.splitlines()[:3] == [
        "Told to power on: c.",
        "Left alone: b: it is drained.",
        "Failed to wake: a: the wake command exited with status 1.",
    ]
    assert result.output.count("exited with status 1") == 1
    assert "It may take minutes to boot" in result.stdout


@pytest.mark.parametrize(("time", "seconds"), [("30min", 1800), ("1d", 86_400), ("0", 0)])
def test_a_hold_takes_long_times(controller, time, seconds):
    assert lowgear("wake", "--all", "--no-wait", "--for", time).exit_code == 0
    assert controller.requests[0].seconds == seconds


def test_ending_the_hold_of_a_sleeping_host_says_that_it_sleeps(controller):
    asleep = "Asleep: a. Nothing keeps it awake.\n"
    assert lowgear("wake", "a", "--for", "0").stdout == asleep
    assert (
        lowgear("wake", "--all", "--for", "0").stdout == f"Awake: c.\n{asleep}c may sleep again.\n"
    )


def test_a_server_whose_entry_is_misspelt_is_not_missed_in_silence(site, tmp_path):
    fleet = fleet_with(["taurus-4", "taurus-5", "drained"], ["always-on"])
    store = store_with(tmp_path / "other", [(["drained"], "applied")], fleet)
    hosts = dict.fromkeys(["taurus-4", "tarus-5"])
    power = power_file(tmp_path, {"defaults": {"command": ["true"]}, "hosts": hosts})
    files = "--power", power, "--store", store

    woken = lowgear("wake", "--all", "--json", *files)
    facts = json.loads(woken.stdout)
    assert (woken.exit_code, list(facts["failed"])) == (1, ["taurus-5"])
    assert "taurus-4" in facts["waking"] and list(facts["skipped"]) == ["drained"]
    checked = lowgear("wake", "--check", *files)
    assert checked.exit_code == 0 and "in the fleet: drained, taurus-5." in checked.stderr
    assert all("no server of the fleet: tarus-5." in r.stderr for r in (woken, checked))
    named = lowgear("wake", "taurus-5", *files).stderr
    assert "matches no server: tarus-5" in named and "taurus-4" not in named


def test_a_damaged_fleet_in_the_store_stops_no_wake(site, tmp_path):
    result = lowgear("wake", "--all", "--store", store_with(tmp_path / "bad", [("b", "applied")]))
    assert (result.exit_code, site.woken()) == (0, "ac")
    assert "was not compared with the fleet" in result.stderr


@pytest.mark.parametrize(
    ("host", "warning"),
    [
        ({"command": ["/no/secret"]}, "the 'command' of a names a program that is not found"),
        ({"command": ["true"], "ready": ["secret"]}, "the 'ready' of a names a program"),
        ({"command": ["true secret"]}, "is one item with spaces"),
        ({"command": ["true", "--on=${secret}"]}, "no shell to fill it in"),
        ({"command": ["env", "/bin/sh", "-c", "true $secret"], "ready": ["true", "5$"]}, ""),
        (None, "it has no hosts"),
    ],
)
def test_the_check_warns_of_likely_slips_and_shows_no_value(site, tmp_path, host, warning):
    site.store.unlink()
    power_file(tmp_path, {"hosts": host and {"a": host}})
    result = lowgear("wake", "--check")
    assert result.exit_code == 0 and "secret" not in result.output
    assert warning in result.stderr and result.stderr.count("Warning") == bool(warning)


def test_hosts_start_a_few_at_a_time_and_only_a_busy_bmc_is_asked_again(monkeypatch):
    errors = {"busy": [BusyError("busy")] * 2, "bad": [WakeError("bad")] * 2, "a": [], "b": []}
    events, sleep = [], asyncio.sleep

    def host(name):
        async def power_on():
            if errors.get(name):
                raise errors[name].pop()

        return SimpleNamespace(power_on=power_on)

    async def pause(seconds):
        events.append(seconds)
        await sleep(0)

    monkeypatch.setattr(paced.asyncio, "sleep", pause)
    names = ["a", "b", "bad", "busy", "c", "d"]
    settings = PowerSettings({name: host(name) for name in names}, at_once=2)
    asyncio.run(paced.power_on_paced(settings, names, 20, lambda *told: events.append(told)))
    assert events == [
        *(("a", ""), 20, ("b", ""), 20),
        *(("bad", "bad"), 5, ("c", ""), 20),
        *(5, ("d", ""), ("busy", "")),
    ]
