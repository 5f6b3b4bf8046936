"""How a server's agent treats cpufreq. tests/kernel/ has the cases that need a real kernel."""

import asyncio
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowgear_agent.errors import AgentError
from lowgear_agent.host.cpufreq.policy import CpuPolicy, to_khz
from lowgear_agent.host.cpufreq.processor import Processor
from lowgear_agent.host.sysfs import format_cpus, parse_cpus
from tests.agent.harness import speeds
from tests.agent.trees import STEPS, overwrite, write_files
from tests.waiting import until

LITTLE = STEPS[:4]


@given(st.sets(st.integers(1, 5_000_000), min_size=1), st.floats(0, 1))
def test_rounding_gives_the_least_step_that_is_no_slower(table, share):
    steps = tuple(sorted(table))
    policy = CpuPolicy(Path(), frozenset(), "", (), steps[0], steps[-1], steps[-1], steps, True)
    speed = share * steps[-1] / 1e6
    assert policy.round_up(to_khz(speed)) == min(s for s in steps if s >= speed * 1e6 - 1e-4)


@given(st.integers(1, 200_000))
def test_a_speed_that_is_a_step_is_not_rounded_to_the_next(megahertz):
    assert to_khz(megahertz / 1000) == 1000 * megahertz


@given(st.frozensets(st.integers(0, 40)))
def test_lists_of_cpus_read_back(cpus):
    assert parse_cpus(format_cpus(cpus)) == cpus


def test_limits_that_would_clamp_the_speed_are_widened_and_put_back(host, serve):
    write_files(host.policy(), scaling_min_freq=1_400_000, scaling_max_freq=1_500_000)
    server = serve()
    server.apply(speeds(busy_speed=1.701))
    assert (host.read("scaling_governor"), host.khz()) == ("userspace", 1_800_000)
    assert host.limits() == (1_200_000, 2_400_000)
    server.close()
    assert (host.read("scaling_governor"), host.limits()) == ("ondemand", (1_400_000, 1_500_000))


def test_a_driver_without_userspace_is_pinned_to_its_next_p_state(bare_host, serve):
    host = bare_host.add_pstate_policy()
    server = serve()
    server.apply(speeds(idle_speed=0.5, busy_speed=1.71))
    for count, khz in [(1, 1_800_000), (0, 800_000), (3, 1_800_000)]:
        server.tell(count)
        assert host.limits() == (khz, khz)
    assert host.read("scaling_governor") == "powersave"


def test_the_turbo_entry_is_used_only_when_asked_for_and_then_with_a_warning(bare_host, serve):
    host = bare_host.add_table_policy(steps=(*STEPS, 2_401_000))
    server = serve(activity="hold")
    server.apply(speeds(1, busy_speed=2.35))
    assert (host.khz(), server.warnings()) == (2_400_000, "")
    server.apply(speeds(2, busy_speed=2.401, full_speed=2.401))
    assert host.khz() == 2_401_000 and "turbo" in server.warnings()


def test_a_speed_above_the_firmwares_limit_is_rejected_without_a_write(host, serve):
    write_files(host.policy(), bios_limit=1_750_000)
    before = host.snapshot()
    assert "the limit there is 1.7 GHz" in serve().offer(speeds()).reason
    assert host.snapshot() == before


def test_a_pause_is_followed_even_if_the_fleets_top_speed_is_out_of_reach(host, serve):
    server = serve()
    server.apply(speeds(full_speed=3, paused=True))
    server.tell(0)
    assert host.khz() == 2_400_000 and "top speed of 3 GHz is beyond" in server.warnings()


def test_hybrid_cores_each_round_up_and_the_slow_ones_are_named(bare_host, serve):
    host = bare_host.add_table_policy([0, 1], LITTLE).add_table_policy([2, 3], STEPS[::4])
    server = serve()
    server.apply(speeds(1, busy_speed=1.3))
    assert (host.khz(0), host.khz(2)) == (1_300_000, 1_600_000)
    reason = server.offer(speeds(2, busy_speed=2)).reason
    assert "beyond CPUs 0-1" in reason and "--cpus" in reason
    assert (host.khz(0), host.khz(2)) == (1_300_000, 1_600_000)


def test_agents_share_a_host_but_never_a_cpu_or_a_clock(bare_host, serve):
    host = bare_host.add_table_policy([0, 1]).add_table_policy([2, 3])
    other = host.state_dir.with_name("other")
    serve(cpus=[0, 1]).apply(speeds())
    for cpus, message in [
        (None, "Another agent holds"),
        ([2], "CPUs 2-3 share one clock"),
        ([2, 3, 9], "no CPU 9"),
    ]:
        with pytest.raises(AgentError, match=message):
            serve(cpus=cpus, state_dir=other)
    assert host.read("scaling_governor", 2) == "ondemand"
    serve(cpus=[2, 3], state_dir=other).apply(speeds(busy_speed=1.5))
    assert (host.khz(0), host.khz(2)) == (1_800_000, 1_500_000)


def test_a_host_without_cpufreq_is_told_so(bare_host, serve):
    with pytest.raises(AgentError, match="This host has no cpufreq"):
        serve()
    write_files(bare_host.machine.cpu_dir, online="0-1")
    with pytest.raises(AgentError, match="This host has no cpufreq"):
        serve()


def show_current_speed(host, khz):
    (host.policy() / "scaling_cur_freq").unlink()
    write_files(host.policy(), scaling_cur_freq=khz)


def test_a_write_that_the_driver_ignores_is_rejected_and_undone(host, serve):
    show_current_speed(host, 1_200_000)
    before = host.snapshot()
    assert "the driver left CPU 0 at 1200000 kHz" in serve().offer(speeds()).reason
    assert host.snapshot() == before


def test_a_current_speed_that_is_a_measurement_does_not_count_against_the_driver(host, serve):
    show_current_speed(host, 1_197_322)
    serve().apply(speeds())
    assert host.khz() == 1_800_000


def test_another_tools_change_is_repaired_and_the_tool_named(host, serve):
    host.add_process(41, "sshd")
    host.add_process(42, "tuned")
    server = serve(activity="hold")
    server.apply(speeds())
    before = host.snapshot()
    overwrite(host.policy() / "scaling_governor", "powersave")
    overwrite(host.policy() / "scaling_max_freq", 1_300_000)
    overwrite(host.policy() / "scaling_setspeed", 1_300_000)
    warning = until(server.warnings)
    assert "scaling_governor is powersave" in warning and "Stop TuneD" in warning
    assert host.snapshot() == before


def test_a_limit_matters_only_once_it_is_in_the_way(host):
    host.state_dir.mkdir()
    with closing(Processor(host.machine, None, host.state_dir)) as processor:
        processor.run_at([1_200_000, 1_800_000], cores=1)
        overwrite(host.policy() / "scaling_max_freq", 2_000_000)
        assert processor.audit() is None
        asyncio.run(processor.hold(2_400_000, cores=1))
        assert host.limits() == (1_200_000, 2_400_000)


def test_audits_come_round_to_every_policy_of_a_large_host(bare_host):
    for cpu in range(20):
        bare_host.add_table_policy([cpu])
    bare_host.state_dir.mkdir()
    with closing(Processor(bare_host.machine, None, bare_host.state_dir)) as processor:
        processor.run_at([1_800_000], cores=20)
        for cpu in range(20):
            overwrite(bare_host.policy(cpu) / "scaling_setspeed", 1_200_000)
            assert sum(bool(processor.audit()) for _ in range(3)) == 1
            assert bare_host.khz(cpu) == 1_800_000


def test_a_plan_for_more_cores_than_the_server_owns_is_rejected(host, serve):
    assert "counts on 2 cores" in serve().offer(speeds(cores=2)).reason


def test_while_a_planned_cpu_is_offline_the_rest_run_at_full_speed(bare_host, serve):
    host = bare_host.add_table_policy([0]).add_table_policy([1])
    host.set_online([0])
    before = host.snapshot()
    server = serve(activity="hold")
    server.apply(speeds(cores=2))
    assert host.khz(0) == 2_400_000 and "offline CPU 1" in server.warnings()
    assert host.read("scaling_governor", 1) == "ondemand"
    host.set_online([0, 1])
    until(lambda: not server.warnings())
    assert (host.khz(0), host.khz(1)) == (1_800_000, 1_800_000)
    server.close()
    host.set_online([0])
    assert host.snapshot() == before
