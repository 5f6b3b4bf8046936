"""Which speeds each kind of host can hold, and what full speed is there."""

import json
import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowgear_agent.host.cpufreq.files import PolicyFiles
from lowgear_agent.host.cpufreq.policy import find_policies
from lowgear_agent.host.delivered_speed import judge, turbo_speed
from tests.agent.harness import send, speeds
from tests.agent.host.test_probe import probe, tenths
from tests.agent.trees import STEPS, Host, overwrite, write_files
from tests.builders import FIXTURES
from tests.waiting import until

NO_HWP = FIXTURES / "hosts/intel-no-hwp"
EPYC_STEPS = (1_500_000, 1_900_000, 2_400_000)


def findings(host, *options):
    return json.loads(probe(host.machine.sysfs, "--json", *options).stdout)


def range_of(host):
    (group,) = findings(host)["groups"]
    return group["max"], group["turbo"]


def set_intel(host, **values):
    write_files(host.machine.cpu_dir / "intel_pstate", **values)


def no_hwp(host):
    shutil.copytree(NO_HWP, host.machine.sysfs.parent, dirs_exist_ok=True)


def hwp(host):
    host.add_pstate_policy()


def acpi(host):
    host.add_table_policy(steps=(*STEPS, 2_401_000))


def powernv(host):
    host.add_table_policy(steps=(*STEPS, 2_500_000, 2_600_000))
    write_files(
        host.policy(),
        scaling_driver="powernv-cpufreq",
        cpuinfo_nominal_freq=2_400_000,
        scaling_boost_frequencies="2800000 2700000",
    )
    write_files(host.policy().parent, boost=1)


def epyc(host, boost=1, ceiling=3_529_052):
    host.add_table_policy(steps=EPYC_STEPS)
    write_files(host.policy(), cpuinfo_max_freq=ceiling, cpb=boost)
    write_files(host.policy().parent, boost=boost)


def amd_pstate(host):
    host.add_range_policy("amd-pstate", 400_000, 3_700_000)
    write_files(host.machine.cpu_dir / "cpu0/acpi_cppc", nominal_freq=2400)


def asked_of(host):
    """The slowest and the fastest that the settings let policy 0 run."""
    low, high = host.limits()
    return (host.khz(),) * 2 if low < high else (low, high)


def test_intel_without_hwp():
    (group,) = findings(Host(NO_HWP))["groups"]
    assert (group["max"], group["turbo"], group["steps"]) == (2.6, 3.2, tenths(12, 26))


@pytest.mark.parametrize(
    ("low", "base", "turbo", "percent"),
    [(12, 24, 32, 39), (12, 22, 36, 57), (8, 34, 39, 16), (10, 21, 37, 58), (12, 20, 20, 0)],
)
@pytest.mark.parametrize("driver", ["intel_pstate", "intel_cpufreq"])
def test_the_base_speed_is_found_from_the_share_of_turbo(
    bare_host, driver, low, base, turbo, percent
):
    bare_host.add_range_policy(driver, 100_000 * low, 100_000 * turbo)
    set_intel(bare_host, num_pstates=turbo - low + 1, turbo_pct=percent)
    assert range_of(bare_host)[0] == base / 10


@pytest.mark.parametrize(
    ("build", "base", "turbo"),
    [(hwp, 2.4, 3.5), (acpi, 2.4, 2.401), (powernv, 2.4, 2.8), (amd_pstate, 2.4, 3.7)],
)
def test_turbo_is_left_out_of_the_entry(bare_host, build, base, turbo):
    build(bare_host)
    assert range_of(bare_host) == (base, turbo)
    assert not any("unknown, so" in note for note in findings(bare_host)["notes"])


@pytest.mark.parametrize("driver", ["intel_cpufreq", "amd-pstate", "cppc_cpufreq"])
def test_an_unknown_base_speed_is_said_to_be(bare_host, driver):
    bare_host.add_range_policy(driver, 1_000_000, 3_000_000)
    assert "The base speed of CPU 0 is unknown" in probe(bare_host.machine.sysfs).stdout


@pytest.mark.parametrize(
    ("boost", "ceiling", "told"),
    [(1, 3_529_052, True), (1, 2_400_000, True), (0, 3_529_052, False)],
)
def test_turbo_in_epycs_top_step_is_named(bare_host, serve, boost, ceiling, told):
    epyc(bare_host, boost, ceiling)
    assert range_of(bare_host)[0] == 2.4
    assert ("top step of CPU 0 allows turbo" in probe(bare_host.machine.sysfs).stdout) == told
    server = serve(activity="hold")
    server.apply(speeds(1, busy_speed=1.9))
    assert server.warnings() == ""
    server.apply(speeds(2, busy_speed=2))
    assert ("2.4 GHz allows turbo" in server.warnings()) == told


@pytest.mark.parametrize(
    ("release", "has_hwp", "limits"),
    [
        ("6.12.9-amd64", True, (1_200_000, 1_200_000)),
        ("6.9.0", True, (1_200_000, 1_200_000)),
        ("6.17.1", True, (800_000, 3_500_000)),
        ("6.12.9-amd64", False, (800_000, 3_500_000)),
    ],
)
def test_where_a_set_speed_is_only_a_floor_the_limit_comes_down(
    bare_host, serve, release, has_hwp, limits
):
    files = {"base_frequency": 2_400_000} if has_hwp else {}
    host = bare_host.add_range_policy("intel_cpufreq", 800_000, 3_500_000, **files)
    write_files(host.machine.procfs / "sys/kernel", osrelease=release)
    server = serve()
    server.apply(speeds())
    server.tell(0)
    assert (host.limits(), asked_of(host)) == (limits, (1_200_000, 1_200_000))


def test_amds_guided_mode_is_such_a_floor(bare_host, serve):
    amd_pstate(bare_host)
    write_files(bare_host.machine.cpu_dir / "amd_pstate", status="guided")
    serve().apply(speeds())
    assert bare_host.limits() == (1_800_000, 1_800_000)


@given(st.integers(1, 100), st.integers(1, 3000), st.integers(400, 1500), st.floats(0, 1))
def test_cppc_is_asked_only_for_speeds_that_it_does_not_round_down(
    tmp_path_factory, lowest_level, levels, lowest_mhz, share
):
    host = Host(tmp_path_factory.mktemp("cppc"))
    host.add_range_policy("cppc_cpufreq", 1000 * lowest_mhz, 3_000_000)
    nominal, span = lowest_level + levels, 3000 - lowest_mhz
    write_files(
        host.machine.cpu_dir / "cpu0/acpi_cppc",
        lowest_perf=lowest_level,
        nominal_perf=nominal,
        lowest_freq=lowest_mhz,
        nominal_freq=3000,
    )

    def level_of(khz):  # in whole numbers, as the kernel has it
        return nominal - 3000 * levels // span + khz * levels // (1000 * span)

    (policy,) = find_policies(host.machine, None)
    wanted = round(1000 * (lowest_mhz + share * span))
    level = level_of(policy.round_up(wanted))
    assert 1000 * (lowest_mhz + (level - lowest_level) * span / levels) >= wanted - 1
    assert len({level_of(step) for step in policy.steps}) == len(policy.steps) < 60


def test_a_cap_is_named_and_not_planned_beyond_until_it_is_lifted(bare_host, serve):
    no_hwp(bare_host)
    set_intel(bare_host, max_perf_pct=50)
    found = findings(bare_host)
    assert found["groups"][0]["max"] == 1.6
    assert "capped at 1.6 GHz by max_perf_pct at 50" in found["obstacles"][0]
    server = serve()
    assert "set by max_perf_pct at 50. Write 100" in server.offer(speeds(1)).reason
    server.apply(speeds(2, busy_speed=1.5))
    set_intel(bare_host, max_perf_pct=100)
    server.apply(speeds(3))
    assert bare_host.limits() == (1_800_000, 1_800_000)


def test_a_cap_on_turbo_alone_is_only_a_note(bare_host):
    no_hwp(bare_host)
    set_intel(bare_host, max_perf_pct=90)
    found = findings(bare_host)
    assert (range_of(bare_host), found["obstacles"]) == ((2.6, 2.8), [])
    assert any("max_perf_pct at 90" in note for note in found["notes"])


def test_the_firmwares_cap_and_a_floor_stand_in_the_way(bare_host):
    bare_host.add_range_policy("intel_cpufreq", 1_200_000, 3_200_000, bios_limit=2_000_000)
    set_intel(bare_host, min_perf_pct=37)
    (cap,) = findings(bare_host)["obstacles"]
    assert "2 GHz by the firmware's bios_limit" in cap
    set_intel(bare_host, min_perf_pct=50)
    assert "min_perf_pct keeps CPU 0 at 1.6 GHz" in findings(bare_host)["obstacles"][1]


def test_firmware_that_selects_speeds_is_named(bare_host, serve):
    bare_host.add_range_policy("cppc_cpufreq", 1_000_000, 3_000_000, auto_select=1)
    result = probe(bare_host.machine.sysfs)
    assert result.exit_code == 1 and "auto_select is on" in result.stdout
    server = serve()
    server.apply(speeds())
    assert "certificate does not cover CPU 0" in server.warnings()
    write_files(bare_host.policy(), auto_select="<unsupported>")
    assert findings(bare_host)["obstacles"] == []


@pytest.mark.parametrize("activity", ["datagram", "governor"])
@pytest.mark.parametrize(
    ("build", "everything"),
    [
        (no_hwp, 3_200_000),
        (hwp, 3_500_000),
        (acpi, 2_401_000),
        (powernv, 2_800_000),
        (amd_pstate, 3_700_000),
    ],
)
def test_a_pause_gives_all_that_the_host_has_and_ends(
    bare_host, serve, build, everything, activity
):
    build(bare_host)
    server = serve(activity=activity)
    server.apply(speeds(1, idle_speed=1.8))
    server.apply(speeds(2, paused=True))
    assert (asked_of(bare_host), server.warnings()) == ((everything, everything), "")
    server.apply(speeds(3, idle_speed=1.8))
    assert asked_of(bare_host) == (1_800_000, 1_800_000)


def test_a_pause_opens_a_limit_that_only_kept_turbo_off(bare_host, serve):
    acpi(bare_host)
    server = serve()
    server.apply(speeds(1))
    overwrite(bare_host.policy() / "scaling_max_freq", 2_400_000)
    server.apply(speeds(2, paused=True))
    assert bare_host.limits()[1] == bare_host.khz() == 2_401_000


@pytest.mark.parametrize("build", [hwp, acpi, amd_pstate])
@pytest.mark.parametrize(("granted", "applied"), [(2_400_000, True), (2_000_000, False)])
def test_a_pause_is_not_rejected_for_turbo_that_the_platform_withholds(
    bare_host, serve, monkeypatch, build, granted, applied
):
    def clamp(files, name, value, **options):
        write(files, name, min(value, granted) if isinstance(value, int) else value, **options)

    build(bare_host)
    server, write = serve(), PolicyFiles.write
    server.apply(speeds(1))
    monkeypatch.setattr(PolicyFiles, "write", clamp)
    monkeypatch.setattr("lowgear_agent.host.cpufreq.processor.SETTLE_PAUSES", [0] * 6)
    assert server.offer(speeds(2, paused=True)).applied == applied
    assert server.warnings() == ""


def test_turbo_that_is_off_stays_off(bare_host, serve):
    no_hwp(bare_host)
    set_intel(bare_host, no_turbo=1)
    assert range_of(bare_host) == (2.6, None)
    serve().apply(speeds(paused=True))
    assert bare_host.limits() == (2_600_000, 2_600_000)


def test_the_guard_takes_turbo_and_comes_back(bare_host, serve, monkeypatch):
    def guarding_after(*datagrams):
        for datagram in datagrams:
            send(server.socket, datagram)
        return server.report().host.guarding

    monkeypatch.setattr("lowgear_agent.server.guard.RECOVERY_SECONDS", 0.3)
    hwp(bare_host)
    server = serve()
    server.apply(speeds(planned_load=0.9, planned_rate=200))
    until(lambda: guarding_after(b"1", b"90"))
    assert bare_host.limits() == (3_500_000, 3_500_000)
    until(lambda: not guarding_after(b"0"))
    assert bare_host.limits() == (1_200_000, 1_200_000)


@pytest.mark.parametrize(("shown", "khz"), [(2_900_000, 2_900_000), (800_000, 2_400_000)])
def test_work_under_turbo_is_counted_at_the_speed_delivered(bare_host, serve, shown, khz):
    hwp(bare_host)
    write_files(bare_host.policy(), scaling_cur_freq=shown)
    assert turbo_speed(find_policies(bare_host.machine, None)) == khz
    server = serve()
    server.apply(speeds(paused=True))
    server.tell(1)
    report = server.report().host
    assert report.work == pytest.approx(report.busy_seconds * khz / 1e6)


def test_the_speed_delivered_is_judged_by_the_kernels_reading_or_else_by_the_work_done():
    rates = {1_000_000: 50, 1_500_000: 76, 2_000_000: 100, 2_500_000: 101, 3_000_000: 190}
    by_work = judge(dict.fromkeys(rates, ()), rates)
    warnings = {found.set: found.warning() for found in by_work if found.warning()}
    assert list(warnings) == [2.5, 3.0]
    assert "delivered 2.02, judging by the work" in warnings[2.5] and "late" in warnings[2.5]
    assert "Turbo" in warnings[3.0]
    (one_slow_cpu,) = judge({2_000_000: [1_999_000, 1_500_000, 2_600_000]}, {2_000_000: 9})
    assert (one_slow_cpu.delivered, one_slow_cpu.source) == (1.5, "kernel")
    assert judge({2_000_000: []}, {2_000_000: 9}) == []


@pytest.mark.parametrize(
    ("clock", "low", "base", "turbo"), [(83_300, 6, 22, 29), (133_300, 4, 10, 14)]
)
def test_an_atoms_steps_follow_its_bus_clock(bare_host, clock, low, base, turbo):
    bare_host.add_range_policy("intel_cpufreq", clock * low, clock * turbo)
    total = turbo - low + 1
    percent = 100 - 256 * (base - low + 1) // total * 100 // 256
    set_intel(bare_host, num_pstates=total, turbo_pct=percent)
    (group,) = findings(bare_host)["groups"]
    assert group["steps"] == [clock * ratio / 1e6 for ratio in range(low, base + 1)]
