"""The four ways to tell busy from idle."""

import socket
import stat
import time
from itertools import count

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowgear_agent.errors import AgentError
from lowgear_agent.server.activity.cputime import CpuTimes
from lowgear_agent.server.activity.polling import Hysteresis
from lowgear_agent.server.activity.senders import MAX_SENDERS, Senders
from tests.agent.harness import send, speeds
from tests.waiting import until


@given(st.lists(st.tuples(st.sampled_from("abc"), st.integers(0, 9), st.booleans()), min_size=1))
def test_whatever_is_lost_one_repeat_puts_the_count_right(changes):
    senders, held = Senders(), {}
    for sender, requests, lost in changes:
        held[sender] = requests
        if not lost:
            senders.receive(f"{requests} {sender}".encode(), 0)
    for sender, requests in held.items():
        senders.receive(f"{requests} {sender}\n".encode(), 1)
    assert senders.count == sum(held.values())


def test_rises_are_arrivals():
    senders = Senders()
    heard = [senders.receive(datagram, 0) for datagram in (b"1", b"3", b"3", b"2", b"1 other")]
    assert heard == [1, 2, 0, 0, 1]


def test_a_dead_senders_requests_are_forgotten_and_silence_is_doubt():
    senders = Senders()
    assert senders.count is None
    senders.receive(b"5 dies", 10)
    senders.receive(b"1 lives", 12)
    for now, present in [(12.9, 6), (13.1, 1), (15.1, None)]:
        senders.expire(now)
        assert senders.count == present


@pytest.mark.parametrize(
    "datagram", [b"", b"busy", b"-1", b"1.5", b"1 a b", b"\xff", b"9" * 20, b"1 " + b"x" * 127]
)
def test_an_unreadable_datagram_is_doubt_for_a_while(datagram):
    senders = Senders()
    senders.receive(datagram, 10)
    senders.receive(b"0", 12)
    assert senders.count is None
    senders.expire(13.1)
    assert senders.count == 0


def test_too_many_senders_are_doubt():
    senders = Senders()
    for number in range(MAX_SENDERS + 1):
        assert number == 0 or senders.count == 0
        senders.receive(b"0 %d" % number, 0)
    assert senders.count is None


def test_a_ladder_follows_the_count_and_doubt_takes_its_top(host, serve):
    server = serve()
    server.apply(speeds(ladder=[1.3, 1.55, 2.0], busy_speed=2.0))
    assert host.khz() == 2_000_000
    for requests, khz in [(0, 1200), (1, 1300), (2, 1600), (3, 2000), (50, 2000), (1, 1300)]:
        server.tell(requests)
        assert host.khz() == 1000 * khz
    send(server.socket, b"\x1b[2Jidle")
    until(lambda: host.khz() == 2_000_000)
    assert r"sent b'\x1b[2Jidle'" in server.warnings()


def test_a_request_ends_the_rest_of_an_idle_server(host, serve, monkeypatch):
    monkeypatch.setattr("lowgear_agent.server.role.QUIET_TICK_SECONDS", 3600)
    server = serve()
    server.apply(speeds())
    server.tell(0)
    until(lambda: server.pause_after_tick() > 1)
    server.await_tick(meanwhile=lambda: send(server.socket, b"1"))
    assert server.pause_after_tick() < 1


def test_when_the_only_sender_dies_the_server_goes_to_its_busy_speed(host, serve):
    server = serve()
    server.apply(speeds())
    server.tell(0)
    assert host.khz() == 1_200_000
    until(lambda: host.khz() == 1_800_000)
    assert "No service is reporting" in server.warnings()
    assert not server.report().host.HasField("work")


def test_work_is_busy_cores_times_speed(bare_host, serve):
    bare_host.add_table_policy([0, 1, 2, 3])
    server = serve()
    server.apply(speeds(cores=4))
    began = time.monotonic()
    server.tell(2)
    told = time.monotonic()
    time.sleep(0.05)
    asked = time.monotonic()
    host = server.report().host
    assert (asked - told) / 2 <= host.busy_seconds <= (time.monotonic() - began) / 2
    assert host.work == pytest.approx(4 * host.busy_seconds * 1.8)


@pytest.mark.parametrize("activity", ["poll", "governor", "hold"])
def test_an_agent_that_cannot_count_rejects_a_ladder(host, serve, activity):
    reason = serve(activity=activity).offer(speeds(ladder=[1.5, 1.8])).reason
    assert f"--activity {activity} cannot count" in reason


def test_the_socket_is_private_and_replaces_only_a_dead_socket(host, serve):
    path = host.state_dir.with_suffix(".sock")
    path.write_text("someone's file")
    with pytest.raises(AgentError, match="is not a socket"):
        serve()
    assert path.read_text() == "someone's file"
    path.unlink()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as live:
        live.bind(str(path))
        with pytest.raises(AgentError, match="in use"):
            serve()
    serve().tell(1)
    assert stat.S_IMODE(path.stat().st_mode) == 0o660


def test_hysteresis_rises_at_once_and_falls_after_five_quiet_polls():
    hysteresis = Hysteresis()
    ticks = [0, 0, 0, 0, 0, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0]
    busy = [len(hysteresis.busy_cpus({0: tick})) for tick in ticks]
    assert busy == [1, 1, 1, 1, 0, 1, 1, 1, 1, 1, 1, 1, 1, 0, 0]


@pytest.mark.skipif("sys.platform != 'linux'", reason="only Linux has /proc/stat")
class TestProcStat:
    def test_polling_moves_each_policy_with_its_own_cpus(self, bare_host, serve):
        host = bare_host.add_table_policy([0, 1]).add_table_policy([2, 3])
        server = serve(activity="poll")
        server.apply(speeds(cores=4))
        until(lambda: "cannot be read from /proc/stat" in server.warnings())
        assert (host.khz(0), host.khz(2)) == (1_800_000, 1_800_000)
        assert "switch_delay: 0.02" in server.warnings()

        host.set_busy_ticks({0: 0, 1: 0, 2: 0, 3: 0})
        until(lambda: (host.khz(0), host.khz(2)) == (1_200_000, 1_200_000))
        ticks = count(1)
        until(
            lambda: host.set_busy_ticks({0: 0, 1: 0, 2: 0, 3: next(ticks)}) or host.khz(2) > 1.2e6
        )
        assert host.khz(0) == 1_200_000
        until(lambda: host.khz(2) == 1_200_000)

    def test_times_go_to_the_right_cpu_when_one_is_offline(self, bare_host):
        host = bare_host.add_table_policy([0, 1, 2])
        times = CpuTimes(host.machine, frozenset([1, 2]))
        host.set_busy_ticks({0: 0, 1: 0, 2: 0})
        assert times.advance() is None
        host.set_online([0, 2])
        host.set_busy_ticks({0: 0, 2: 10})
        assert times.advance() is None
        host.set_busy_ticks({0: 70, 2: 40})
        assert times.advance() == {2: pytest.approx(0.3)}

    def test_a_request_that_only_waits_is_no_work(self, host, serve):
        host.set_busy_ticks({0: 0})
        server = serve()
        server.apply(speeds())
        server.tell(1)
        server.report()
        work = server.report().host.work
        assert server.report().host.work == work
        host.set_busy_ticks({0: 10})
        assert server.report().host.work > work

    def test_holding_reports_work_from_the_cpus_times(self, host, serve):
        host.set_busy_ticks({0: 0})
        server = serve(activity="hold")
        server.apply(speeds())
        assert not server.report().host.HasField("work")
        host.set_busy_ticks({0: 10})
        assert server.report().host.work == pytest.approx(0.1 * 1.8)
        assert host.khz() == 1_800_000


def test_a_governor_gets_the_limits_and_a_pause_leaves_it_no_choice(bare_host, serve):
    host = bare_host.add_table_policy(governor="performance")
    server = serve(activity="governor")
    server.apply(speeds(1, idle_speed=1.3, busy_speed=1.75))
    assert (host.read("scaling_governor"), host.limits()) == ("ondemand", (1_300_000, 1_800_000))
    assert server.warnings().startswith("A kernel governor may run below the planned speed")
    server.apply(speeds(2, paused=True))
    assert (host.limits(), server.warnings()) == ((2_400_000, 2_400_000), "")
