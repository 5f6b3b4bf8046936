"""Caps that come and go under a plan, and writes that fail once: none may leave a host slow."""

import errno

import pytest

from lowgear_agent.host.cpufreq.files import PolicyFiles
from tests.agent.harness import speeds
from tests.agent.host.test_turbo import asked_of, findings, no_hwp, powernv, set_intel
from tests.agent.trees import write_files


@pytest.fixture(autouse=True)
def audit_at_each_tick(monkeypatch):
    monkeypatch.setattr("lowgear_agent.server.role.AUDIT_SECONDS", 0)


def test_the_planned_speed_returns_when_a_passing_cap_is_lifted(host, serve):
    host.add_table_policy([1]).add_table_policy([2])
    server = serve(activity="hold")
    server.apply(speeds(busy_speed=2.2))
    write_files(host.policy(1), bios_limit=1_500_000)
    host.set_online([0, 1])  # which has the policies read again
    assert "CPU 1 cannot reach the planned 2.2 GHz" in server.warnings()
    write_files(host.policy(1), bios_limit=2_400_000)
    assert (server.warnings(), host.khz(1), host.limits(1)[1]) == ("", 2_200_000, 2_400_000)


def test_a_cap_that_the_limits_do_not_show_is_noticed(bare_host, serve):
    no_hwp(bare_host)
    server = serve(activity="hold")
    server.apply(speeds(busy_speed=2.2))
    set_intel(bare_host, max_perf_pct=50)
    assert "max_perf_pct at 50" in [server.warnings() for _ in range(10)][-1]


def test_a_pause_goes_ahead_under_a_cap_and_takes_all_once_it_is_lifted(bare_host, serve):
    no_hwp(bare_host)
    server = serve()
    server.apply(speeds(1))
    set_intel(bare_host, max_perf_pct=50)
    server.apply(speeds(2, paused=True))
    assert "max_perf_pct at 50" in server.warnings()
    set_intel(bare_host, max_perf_pct=100)
    assert (server.warnings(), asked_of(bare_host)) == ("", (3_200_000, 3_200_000))


def test_powernv_without_boost_still_has_the_turbo_in_its_table(bare_host, serve):
    powernv(bare_host)
    write_files(bare_host.policy().parent, boost=0)
    found = findings(bare_host)
    assert (found["groups"][0]["max"], found["groups"][0]["turbo"]) == (2.4, 2.6)
    assert not any("Turbo is off" in note for note in found["notes"])
    serve().apply(speeds(paused=True))
    assert asked_of(bare_host) == (2_600_000, 2_600_000)


def test_a_rise_that_one_of_many_policies_refused_is_made_at_the_next_audit(
    bare_host, serve, monkeypatch
):
    def refuse(files, name, value, **options):
        if files.path == bare_host.policy(63):
            raise OSError(errno.EIO, "Input/output error")
        write(files, name, value, **options)

    for cpu in range(64):
        bare_host.add_table_policy([cpu])
    server, write = serve(), PolicyFiles.write
    server.apply(speeds(switch_delay_seconds=1))
    speed_control = server.agent._role._processor.speed_control
    speed_control.follow_count(0)
    server.apply(speeds(2, switch_delay_seconds=1))  # falls at once
    with monkeypatch.context() as failing:
        failing.setattr(PolicyFiles, "write", refuse)
        speed_control.follow_count(1)
    assert "refused a change of speed" in server.warnings()
    assert bare_host.khz(63) == 1_800_000
