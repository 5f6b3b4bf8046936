"""`measure` finds `power.active`, on a tree whose RAPL counter follows examples/epyc.yaml."""

import asyncio
import json
import os
import random
import sys
from contextlib import closing, contextmanager
from dataclasses import replace
from types import SimpleNamespace

import psutil
import pytest
from click.testing import CliRunner

from lowgear import load_fleet
from lowgear_agent.cli import main
from lowgear_agent.host import measure
from lowgear_agent.host.active_power import FirstCore
from lowgear_agent.host.cpufreq.processor import Processor
from tests.agent.trees import overwrite, write_files
from tests.builders import EXAMPLES

EPYC = load_fleet(EXAMPLES / "epyc.yaml").servers[0]


class ModelledHost:
    """Stands in for the clock and the busy processes, and moves the counter as `server` would."""

    def __init__(self, host, monkeypatch, server, disturbance=lambda time: 0.0):
        self._host, self._server, self._disturbance = host, server, disturbance
        self._now, self._joules, self._busy = 0.0, 0.0, frozenset()
        cpus = range(2 * server.cores)  # two threads on each core
        host.add_table_policy(cpus, steps=[round(1e6 * speed) for speed in server.speed.steps])
        for cpu in cpus:
            threads = f"{cpu % server.cores},{cpu % server.cores + server.cores}"
            write_files(host.machine.cpu_dir / f"cpu{cpu}/topology", thread_siblings_list=threads)
        self._counter = host.add_zone("intel-rapl:0", "package-0", wrap=4_999_999_999)
        monkeypatch.setattr(measure, "time", SimpleNamespace(monotonic=lambda: self._now))
        monkeypatch.setattr(measure, "asyncio", SimpleNamespace(sleep=self._sleep))
        monkeypatch.setattr(measure, "_busy", self._keep_busy)

    def measure(self, *flags):
        places = ["--sysfs", self._host.machine.sysfs, "--state-dir", self._host.state_dir]
        result = CliRunner().invoke(main, ["measure", *map(str, places), *flags])
        assert result.exit_code == 0, result.output
        return result

    async def _sleep(self, seconds):
        server, watts = self._server, self._server.idle_power
        if self._busy:
            rest = server.loaded_power(self._host.khz() / 1e6) - server.active_power
            watts = server.active_power + rest * len(self._busy) / (2 * server.cores)
        seconds += 1e-6  # as a real sleep does; a remainder of 1e-16 would never pass
        self._now += seconds
        self._joules += (watts + self._disturbance(self._now)) * seconds
        overwrite(self._counter, round(self._joules * 1e6) % 5_000_000_000)

    @contextmanager
    def _keep_busy(self, cpus):
        self._busy = cpus
        yield SimpleNamespace(rounds=lambda: [self._now], under_way=lambda: self._sleep(0.1))
        self._busy = frozenset()


def test_it_prints_the_power_block_of_the_example(bare_host, monkeypatch, tmp_path):
    block = ModelledHost(bare_host, monkeypatch, EPYC).measure().stdout
    lines = (EXAMPLES / "epyc.yaml").read_text().splitlines(keepends=True)
    pasted = [block if line.startswith("    power:") else line for line in lines]
    assert block in pasted
    (tmp_path / "fleet.yaml").write_text("".join(pasted))
    assert load_fleet(tmp_path / "fleet.yaml").servers[0].power == EPYC.power


def rough(time):
    """Noise, a drift as the host warms, and other work that spoils an idle and a busy reading."""
    return random.Random(time).gauss(0, 1) + 0.03 * time + 40 * (2 < time < 5 or 19 < time < 21)


def test_noise_drift_and_other_work_hardly_move_it(bare_host, monkeypatch):
    found = json.loads(ModelledHost(bare_host, monkeypatch, EPYC, rough).measure("--json").stdout)
    assert list(found["power"]) == ["idle", "active", "loaded"]
    assert (found["power"]["idle"], found["power"]["active"]) == pytest.approx((102, 181), abs=2)


def test_it_is_left_out_where_every_core_costs_the_same(bare_host, monkeypatch):
    linear = replace(EPYC, cores=4, power=replace(EPYC.power, active=None))  # 27.5 W for each
    result = ModelledHost(bare_host, monkeypatch, linear, rough).measure()
    assert "active" not in result.stdout and "no `active` needed" in result.stderr


def test_it_is_never_above_a_loaded_figure(bare_host, monkeypatch):
    dipping = replace(EPYC.power, loaded=((1.5, 182.0), (2.2, 180.0), (2.5, 190.0)))
    host = ModelledHost(bare_host, monkeypatch, replace(EPYC, cores=4, power=dipping))
    assert json.loads(host.measure("--json").stdout)["power"]["active"] == 180


@pytest.mark.parametrize(("step", "fewest", "most"), [(0, 0, 10), (79, 1000, 1000)])
def test_heavy_noise_seldom_invents_a_step_and_never_hides_a_large_one(step, fewest, most):
    rng = random.Random(0)

    def estimate():
        idle = [rng.gauss(102, 4) for _ in range(measure.FIRST_CORE_ROUNDS + 1)]
        busy = [rng.gauss(102 + step + (110 - step) / 64, 4) for _ in idle[1:]]
        return FirstCore(idle, busy).active_power(212, 64)

    assert fewest <= sum(estimate() is not None for _ in range(1000)) <= most


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="pins processes to CPUs")
def test_real_processes_load_each_core_alone_and_then_all(bare_host):
    cpus = sorted(os.sched_getaffinity(0))[:2]
    if len(cpus) < 2:
        pytest.skip("needs two CPUs")
    host, loads = bare_host.add_table_policy(cpus, steps=(1_000_000,)), []
    host.state_dir.mkdir()
    before = set(psutil.Process().children())

    def joules():
        children = set(psutil.Process().children()) - before
        loads.append(tuple(sorted(cpu for child in children for cpu in child.cpu_affinity())))
        return len(loads)

    with closing(Processor(host.machine, None, host.state_dir)) as processor:
        asyncio.run(measure.measure_power(processor, SimpleNamespace(joules=joules), 0.01, print))
    assert list(dict.fromkeys(loads)) == [(), (cpus[0],), (cpus[1],), tuple(cpus)]
