"""An operator turns gears on, step by step, with a real controller, real agents and live traffic.

Two of the three servers run the agent of the first release. The third one's "sleep" is a command
that waits until its waker removes a file. The tests run in order, on one fleet.
"""

import json
import os
import shlex
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from lowgear.emulation.topology import free_ports
from lowgear_proto.v1.operator_pb2 import WakeRequest
from tests.control.harness import lowgear
from tests.faults.live import SERVERS, open_live_fleet
from tests.system.test_alerts import check_each_minute
from tests.system.test_dashboard import GEAR_PANELS, evaluate, named, queries, scrape
from tests.waiting import until

CHECKOUT = Path(__file__).parents[2]
FIRST_RELEASE = "6cd9c02"
COMPRESSION = 120
FLEET = """
format: 1
slo: {threshold: 1, violation: 0.05}
applications:
  - name: web
    interarrival: {distribution: exponential, mean: 0.005}
    work: {distribution: exponential, mean: 0.03}
servers:
  - name: s
    count: 3
    cores: 2
    speed: {min: 1, max: 2, steps: [1, 2]}
    power: {base: 50, coefficient: 2, exponent: 3}
    sleep: {power: 5, wake_time: 60, wake_power: 70}
    applications: [web]
"""
EVEN = {"routing": {"web": dict.fromkeys(SERVERS, 1 / 3)}, "speeds": dict.fromkeys(SERVERS, 2)}
STAY_ASLEEP = 'touch "$0"; while [ -e "$0" ]; do sleep 0.05; done'


class Site:
    def __init__(self, live):
        self.live, self.folder = live, live.folder
        self.fleet, self.gears = self.folder / "fleet.yaml", self.folder / "gears.json"
        self.asleep, self.broken = self.folder / "asleep", self.folder / "broken"
        self.metrics = [port for port, _ in zip(free_ports(), range(2), strict=False)]
        (old := self.folder / "old").mkdir()
        archive = subprocess.run(
            ["git", "archive", FIRST_RELEASE], cwd=CHECKOUT, capture_output=True
        )
        if archive.returncode:
            pytest.skip(f"this checkout's history lacks the first release, {FIRST_RELEASE}")
        subprocess.run(["tar", "-x", "-C", old], input=archive.stdout, check=True)
        path = os.pathsep.join(str(old / name) for name in ("proto", "agent", "controller"))
        self._old_python = ["env", f"PYTHONPATH={path}", sys.executable, "-P", "-m"]

    def start(self):
        addresses, power = self.folder / "emulation.json", self.folder / "power.yaml"
        faster = json.loads(addresses.read_text()) | {"compression": COMPRESSION}
        addresses.write_text(json.dumps(faster))
        wake = ["sh", "-c", '[ ! -e "$1" ] && rm -f "$0"', str(self.asleep), str(self.broken)]
        hosts = {name: {"command": wake} for name in self.live.hosts}
        power.touch(0o600)
        power.write_text(json.dumps({"hosts": hosts, "cycles_a_day": 20}))
        self._add("controller", "--power", power, "--metrics", f"127.0.0.1:{self.metrics[0]}")
        self._add("balancer", "--metrics", f"127.0.0.1:{self.metrics[1]}")
        self._add("s-1", "--sleep-command", shlex.join(["sh", "-c", STAY_ASLEEP, str(self.asleep)]))
        for name in ("s-2", "s-3"):
            self.downgrade(name)
        for name in self.live.programs:
            self.live.start(name)
        planned = lowgear(
            "plan", self.fleet, "--gears", "--spare=0", "--effort=.1", "-o", self.gears
        )
        assert planned.exit_code == 0, planned.output
        self.live.await_agents()

    def _add(self, name, *flags):
        program = self.live.programs[name]
        self.live.programs[name] = replace(
            program, arguments=[*program.arguments, *map(str, flags)]
        )

    def downgrade(self, name):
        program = self.live.programs[name]
        arguments = [word for word in program.arguments if word != "--emulated"]
        command = [*self._old_python, program.module, *arguments]
        self.live.programs[name] = replace(program, module=None, arguments=command)

    def run(self, *words, status=0):
        result = lowgear(*words, "--controller", self.live.topology.address)
        print(f"$ lowgear {' '.join(map(str, words))}\n{result.output}")
        assert result.exit_code == status
        return result.output

    def json(self, *words):
        result = lowgear(*words, "--json", "--controller", self.live.topology.address)
        assert result.exit_code == 0, result.output
        return json.loads(result.stdout)

    def run_old(self, *words):
        address = self.live.topology.address
        command = [*self._old_python, "lowgear.cli", *map(str, words), "--controller", address]
        done = subprocess.run(command, capture_output=True, text=True)
        print(f"$ old lowgear {' '.join(map(str, words))}\n{done.stdout}{done.stderr}")
        assert done.returncode == 0
        return done.stdout

    def keep_awake(self, seconds):
        self.live.ask(lambda client: client.wake(WakeRequest(all=True, seconds=seconds)))

    def states(self):
        return {agent.name: agent.state for agent in self.live.status().agents}

    def await_state(self, name, state):
        until(lambda: self.states()[name] == state, f"{name} to be {state}", 60)

    def check_alerts(self, *expected):
        """As if the fleet stayed for two hours as it is between two shifts. Returns the series."""

        def at_rest():
            series = scrape(self.metrics)
            return any(x for key, x in series.items() if 'step="done"' in key) and series

        series = until(at_rest, "a shift to end", 60)
        counts = {"": len(expected)} | {f', alertname="Lowgear{name}"': 1 for name in expected}
        check_each_minute(
            self.folder,
            {name: f"{value:f}x120" for name, value in series.items()},
            {
                (f'count(ALERTS{{alertstate="firing"{labels}}}) or vector(0)', 120): count
                for labels, count in counts.items()
            },
        )
        return series


@pytest.fixture(scope="module")
def shared_site():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(CHECKOUT), prepend=os.pathsep)  # for tests.faults.backend
        with open_live_fleet(FLEET) as live:
            (site := Site(live)).start()
            live.fleet = live.fleet.with_traffic(0.15)
            yield site


@pytest.fixture
def site(shared_site):
    yield shared_site
    print(log := shared_site.live.log("controller"))  # pytest shows it only for a test that failed
    assert "Traceback" not in log


def test_watch_only_logs_shifts_and_what_they_would_save_and_changes_nothing(site):
    def would_have_saved():
        saved = site.json("savings")
        return 0 < saved["watched_energy_with_gears"] < 0.95 * saved["watched_energy"]

    assert "only watched" in site.run("push", site.fleet, site.gears, "--watch-only")
    routes = site.live.shares()
    with site.live.traffic() as traffic:
        until(would_have_saved, "gears to pay", 60)
        assert "The gear for web would be" in site.run("status")
    assert "(watch-only)" in site.run("history", "--shifts")
    assert "gears were only watched" in site.run("savings", "--since", "1h")
    saved = site.json("savings")
    assert (site.live.shares(), saved["asleep_share"], traffic.failed) == (routes, 0, [])


def test_a_trial_proves_a_host_and_puts_none_to_sleep_that_it_could_not_wake(site):
    assert "s-2 cannot be tested: its agent" in site.run("test-sleep", "s-1", "s-2", status=1)
    assert len(site.json("history")["entries"]) == 1
    site.keep_awake(3600)  # an emulated host sleeps without a proof
    assert "turns gears on" in site.run("push", site.fleet, site.gears)
    with site.live.traffic() as traffic:
        assert "s-1 passed" in site.run("test-sleep", "s-1")
        assert site.states()["s-1"] == "applied"

        site.broken.touch()
        said = site.run("test-sleep", "s-1", status=1)
        assert "the wake command exited with status 1" in said and "not put to sleep" in said
        assert not site.asleep.exists() and site.states()["s-1"] == "applied"
        site.broken.unlink()
    assert traffic.failed == []


def test_a_host_sleeps_with_no_alert_and_old_agents_shift_and_stay_awake(site, tmp_path):
    with site.live.traffic() as traffic:
        site.keep_awake(0)
        site.await_state("s-1", "asleep")
        until(site.asleep.exists)
        site.live.kill("s-1 service")
        until(lambda: len(site.live.shares()) == 1, "one host to be enough", 60)
        (idle,) = {"s-2", "s-3"} - site.live.shares().keys()
        until(lambda: site.live.speed(idle) == 1 and site.live.status().rollout.step == "done")
        until(lambda: site.json("savings")["asleep_share"] > 0)
        until(lambda: not site.live.status().warnings, "a status with no warning", 60)
        shown, series = site.run("status"), site.check_alerts()
    assert "Asleep: s-1." in shown and "Kept awake: s-2, s-3 (its agent" in shown
    assert traffic.failed == []
    assert "s-2: asked to sleep" not in (log := site.live.log("controller"))
    assert "s-3: asked to sleep" not in log and "s-1: asked to sleep" in log
    assert named(series, "lowgear_server_asleep") == [1]
    assert series[f'lowgear_agents{{role="server",state="asleep",instance="{site.metrics[0]}"}}']
    evaluate(series, {f"group({q})": 1 for panel in GEAR_PANELS for q in queries(panel)}, tmp_path)
    site.live.start("s-1 service")
    saved = site.json("savings")
    assert "Hosts slept" in site.run("savings") and saved["energy"] < saved["full_speed_energy"]


def test_a_host_that_fails_to_wake_raises_its_alert_and_no_other(site):
    with site.live.traffic():
        until(site.asleep.exists, "s-1 to sleep", 60)
        site.broken.touch()
        site.keep_awake(3600)
        until(lambda: "Failed to wake: s-1" in site.run("status"), "the call to fail", 60)
        site.check_alerts("WakeFailed")
    site.broken.unlink()
    site.asleep.unlink(missing_ok=True)
    site.await_state("s-1", "applied")
    site.keep_awake(0)


def test_the_first_releases_commands_work_while_gears_shift(site):
    with site.live.traffic() as traffic:
        site.await_state("s-1", "asleep")
        assert "asleep" in site.run_old("status") and "undrain" in site.run_old("history")
        site.run_old("pause")
        site.await_state("s-1", "applied")
        site.run_old("resume")
        site.await_state("s-1", "asleep")
        plain = site.folder / "plain.yaml"
        plain.write_text("\n".join(line for line in FLEET.split("\n") if "sleep" not in line))
        policy = site.folder / "policy.json"
        policy.write_text(json.dumps(EVEN))
        assert "is in force" in site.run_old("push", plain, policy, "--force")
        status = site.live.status()
    assert not (status.entry.gears or site.asleep.exists() or traffic.failed)
    assert set(site.states().values()) == {"applied"}
