"""What a service's durations, and the kernel's CPU times, become in the agent's report."""

import math
import stat
from pathlib import Path

import pytest

from lowgear_agent.host.cpufreq.usage import Usage
from lowgear_agent.server.durations import SHOWN_SECONDS, parse_durations
from lowgear_agent.server.late_tally import MAX_APPLICATIONS
from lowgear_agent.server.meter import CpuWork
from tests.agent.harness import send, speeds
from tests.waiting import until


def tell(server, *datagrams):
    """The report once these have been read: its (requests, late) by application and threshold."""
    for datagram in datagrams:
        send(f"{server.socket}.durations", datagram)
        server.report()
    counts = server.report().late_counts
    assert not any(count.server for count in counts)
    return {(c.application, c.threshold_seconds): (c.requests, c.late) for c in counts}


def test_totals_last_as_long_as_their_threshold_and_what_is_not_timed_is_absent(host, serve):
    server = serve()
    assert tell(server, b"9") == {}
    server.apply(speeds(1, late_threshold_seconds=[0.25, 1]))
    assert tell(server) == {}
    assert tell(server, b"0.25,1e-05,3\n", b"0.1 my api", b"0.5") == {
        ("", 0.25): (4, 3),
        ("", 1): (4, 1),
        ("my api", 0.25): (1, 0),
        ("my api", 1): (1, 0),
    }
    assert not server.offer(speeds(2, cores=99)).applied
    assert not server.offer(speeds(3, late_threshold_seconds=[math.nan])).applied
    server.apply(speeds(4, late_threshold_seconds=[2, 1, 1]))
    assert tell(server, b"1.5") == {("", 1): (5, 2), ("my api", 1): (1, 0), ("", 2): (1, 0)}


@pytest.mark.parametrize(
    "datagram",
    [
        *(b"", b"api", b"-1", b"nan", b"1,", b"1, 2", b"1_0", b"20ms", b"1 \xff", b"1 a\nb"),
        pytest.param(b"1 " + b"x" * 2000, id="long name"),
        pytest.param(b"1," * 2048 + b"1", id="long batch"),
    ],
)
def test_a_malformed_datagram_gives_no_durations(datagram):
    assert parse_durations(datagram) is None


def test_a_malformed_datagram_is_a_passing_warning_and_changes_no_speed(host, serve, monkeypatch):
    server = serve()
    server.apply(speeds(late_threshold_seconds=[1]))
    assert tell(server, b"2,\x1b[2J", b"other", b"2") == {("", 1): (1, 1)}
    server.tell(0)
    assert r"sent b'2,\x1b[2J'" in server.warnings() and host.khz() == 1_200_000
    monkeypatch.setattr("lowgear_agent.server.durations.SHOWN_SECONDS", -SHOWN_SECONDS)
    tell(server, b"other")
    assert "durations" not in server.warnings()


def test_one_application_too_many_is_left_out_with_a_warning(host, serve):
    server = serve()
    server.apply(speeds(late_threshold_seconds=[1]))
    counts = tell(server, *(b"2 a%d" % n for n in range(MAX_APPLICATIONS + 1)), b"2 a0")
    assert len(counts) == MAX_APPLICATIONS and counts["a0", 1] == (2, 2)
    assert "'a64' is left out" in server.warnings()


def test_the_socket_is_as_private_as_the_other_and_goes_with_the_agent(host, serve):
    server = serve()
    path = Path(f"{server.socket}.durations")
    assert stat.S_IMODE(path.stat().st_mode) == 0o660
    server.close()
    assert not path.exists()


def test_without_the_socket_it_warns_and_still_sets_speeds(host, serve):
    path = host.state_dir.with_suffix(".sock.durations")
    path.write_text("someone's file")
    server = serve()
    server.apply(speeds())
    server.tell(0)
    assert "latency is unknown" in server.warnings() and host.khz() == 1_200_000
    server.close()
    assert path.read_text() == "someone's file"


@pytest.mark.parametrize(
    ("cpu_seconds", "gigacycles"), [(0.5, 0.5 * 3), (0.6, 0.5 * 3 + 0.1 * 1), (0.2, 0.2 * 3)]
)
def test_cpu_time_counts_at_the_speed_that_it_ran_at(cpu_seconds, gigacycles):
    half_busy_at_3_and_idle_at_1 = Usage(1, 0.5, 1.5, 10, clock=2)
    work = CpuWork()
    work.add(cpu_seconds, half_busy_at_3_and_idle_at_1, 1, 3)
    assert work.gigacycles == pytest.approx(gigacycles)


def test_the_kernels_rounding_is_not_taken_for_time_outside_requests():
    work = CpuWork()
    for cpu_seconds in [0, 0, 0, 0.01] * 25:
        work.add(cpu_seconds, Usage(0.2, 0.0025, 0.0075, 1, clock=0.205), 1, 3)
    assert work.gigacycles == pytest.approx(0.25 * 3)


@pytest.mark.skipif("sys.platform != 'linux'", reason="only Linux has /proc/stat")
@pytest.mark.parametrize(("activity", "speed"), [("datagram", 1.2), ("hold", 1.8)])
def test_cpu_work_includes_what_no_request_accounts_for(host, serve, activity, speed):
    server = serve(activity=activity)
    server.apply(speeds())
    if activity == "datagram":
        server.tell(0)
    assert not server.report().host.HasField("cpu_work")
    host.set_busy_ticks({0: 0})
    until(lambda: server.report().host.HasField("cpu_work"))
    host.set_busy_ticks({0: 10})
    report = server.report().host
    assert report.cpu_work == pytest.approx(0.1 * speed)
    assert report.work == (0 if activity == "datagram" else report.cpu_work)
