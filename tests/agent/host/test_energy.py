"""RAPL, and `measure`, which makes a power table of it."""

import asyncio
import json
import os
import subprocess
import sys
import threading
import time
from contextlib import closing

import psutil
import pytest
from click.testing import CliRunner

from lowgear_agent.cli import main
from lowgear_agent.host.cpufreq.processor import Processor
from lowgear_agent.host.energy import Rapl
from lowgear_agent.host.measure import measure_power
from tests.agent.harness import agent_command, speeds
from tests.agent.trees import overwrite, write_files
from tests.waiting import PATIENCE, until


def test_nested_and_mirrored_zones_count_once_and_each_wraps_at_its_own_range(host):
    package = host.add_zone("intel-rapl:0", "package-0", 9_000_000, wrap=9_999_999)
    dram = host.add_zone("intel-rapl:0:1", "dram", 4_000_000, wrap=4_999_999)
    repeats = [
        host.add_zone("intel-rapl:0:0", "core"),
        host.add_zone("intel-rapl:1", "psys"),
        host.add_zone("intel-rapl-mmio:0", "package-0"),
    ]
    rapl = Rapl(host.machine, frozenset([0]))
    for counter in (package, dram, *repeats):
        overwrite(counter, 2_000_000)
    assert rapl.joules() == 3 + 3


def test_energy_that_is_unknown_is_absent_from_the_report_not_zero(host, serve):
    counter = host.add_zone("intel-rapl:0", "package-0")
    server = serve()
    overwrite(counter, 5_000_000)
    assert server.report().host.energy_joules == 5
    counter.unlink()
    assert not server.report().host.HasField("energy_joules")
    server.close()
    assert not serve().report().host.HasField("energy_joules")


@pytest.mark.parametrize(("cpus", "joules"), [([0, 1, 2], 3), ([2], 2), ([0], None)])
def test_a_server_reports_only_packages_that_it_owns_whole(bare_host, serve, cpus, joules):
    host = bare_host
    for cpu, package in enumerate([0, 0, 1]):
        host.add_table_policy([cpu])
        write_files(host.machine.cpu_dir / f"cpu{cpu}/topology", physical_package_id=package)
    counters = [host.add_zone(f"intel-rapl:{n}", f"package-{n}") for n in (0, 1)]
    server = serve(cpus=cpus)
    for used, counter in enumerate(counters, 1):
        overwrite(counter, used * 1_000_000)
    report = server.report().host
    assert (report.energy_joules if report.HasField("energy_joules") else None) == joules


def measure_arguments(host, seconds):
    places = ["--sysfs", str(host.machine.sysfs), "--state-dir", str(host.state_dir)]
    return ["measure", *places, "--seconds", str(seconds)]


def test_measure_without_rapl_or_beside_an_agent_changes_nothing(host, serve):
    before = host.snapshot()
    result = CliRunner().invoke(main, measure_arguments(host, 0.1))
    assert result.exit_code == 1 and "no RAPL counters" in result.stderr
    host.add_zone("intel-rapl:0", "package-0")
    result = CliRunner().invoke(main, measure_arguments(host, 0.1))
    assert result.exit_code == 1 and "stand still" in result.stderr
    assert host.snapshot() == before
    serve(state_dir=host.state_dir.with_name("other")).apply(speeds())
    assert "Another agent holds" in CliRunner().invoke(main, measure_arguments(host, 0.1)).stderr


class ModelledRapl:
    """A host that uses 10 W, and 20 W a GHz more while a child of ours is pinned to its CPU."""

    def __init__(self, host, cpu):
        self._host, self._cpu = host, cpu
        self._joules, self._then = 0.0, time.monotonic()

    def joules(self):
        loaded = any(child.cpu_affinity() == [self._cpu] for child in psutil.Process().children())
        watts, now = 10 + 20e-6 * self._host.khz(self._cpu) * loaded, time.monotonic()
        self._joules += watts * (now - self._then)
        self._then = now
        return self._joules


@pytest.mark.skipif(sys.platform != "linux", reason="pins processes to CPUs")
class TestMeasure:
    @pytest.fixture
    def cpu(self):
        return max(os.sched_getaffinity(0))

    @pytest.fixture
    def running_counter(self, bare_host):
        counter, done = bare_host.add_zone("intel-rapl:0", "package-0"), threading.Event()

        def count_up():
            while not done.wait(0.005):
                overwrite(counter, round(time.monotonic() * 1e3))

        thread = threading.Thread(target=count_up)
        thread.start()
        yield
        done.set()
        thread.join()

    def test_it_finds_the_power_at_each_speed_below_turbo(self, bare_host, cpu):
        host = bare_host.add_table_policy([cpu], steps=(1_000_000, 3_000_000, 3_001_000))
        host.state_dir.mkdir()
        with closing(Processor(host.machine, None, host.state_dir)) as processor:
            table = asyncio.run(measure_power(processor, ModelledRapl(host, cpu), 0.3, print))
        assert table.idle == pytest.approx(10, rel=0.2)
        assert dict(table.loaded) == pytest.approx({1.0: 30, 3.0: 70}, rel=0.2)

    def test_it_prints_the_table_and_restores_the_host(self, bare_host, cpu, running_counter):
        before = bare_host.add_table_policy([cpu], steps=(1_000_000,)).snapshot()
        result = CliRunner().invoke(main, [*measure_arguments(bare_host, 0.4), "--json"])
        table = json.loads(result.stdout)["power"]
        assert list(table) == ["idle", "loaded"] and list(dict(table["loaded"])) == [1.0]
        assert bare_host.snapshot() == before

    def test_it_says_when_the_speed_set_is_not_delivered(self, bare_host, cpu, running_counter):
        bare_host.add_table_policy([cpu], steps=(2_000_000, 3_000_000))
        (bare_host.policy(cpu) / "scaling_cur_freq").unlink()
        write_files(bare_host.policy(cpu), scaling_cur_freq=1_995_310)
        result = CliRunner().invoke(main, [*measure_arguments(bare_host, 0.2), "--json"])
        found = json.loads(result.stdout)
        assert [(row["set"], row["delivered"]) for row in found["speeds"]] == [(2, 2), (3, 2)]
        (warning,) = found["warnings"]
        assert "Set to 3 GHz, the CPUs delivered 2." in warning and warning in result.stderr

    def test_a_signal_ends_the_load_and_restores_the_host(self, bare_host, cpu, running_counter):
        before = bare_host.add_table_policy([cpu]).snapshot()
        command = agent_command(*measure_arguments(bare_host, 0.6))
        with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
            until(lambda: bare_host.read("scaling_governor", cpu) == "userspace")
            (busy_loop,) = until(psutil.Process(process.pid).children)
            process.terminate()
            assert b"Stopped before" in process.communicate(timeout=PATIENCE)[1]
        assert not busy_loop.is_running()
        assert bare_host.snapshot() == before
