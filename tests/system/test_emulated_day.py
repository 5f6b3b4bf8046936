"""The demo's rise and fall through a real HAProxy, with a real controller and real agents."""

import json
import socket
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace

import psutil
import pytest

from lowgear import load_fleet
from lowgear.files.gears_file import save_gears
from lowgear.gears.planning.planner import plan_gears
from tests.builders import EXAMPLES
from tests.emulation.running import emulating
from tests.waiting import PATIENCE

FLEET, RATES = EXAMPLES / "demo.yaml", EXAMPLES / "demo-rates.csv"


def watch_hosts(run):
    """From outside: by host, each time that it was seen to stop or to come back."""
    (addresses,) = run.scratch.glob("lowgear-*/emulation.json")
    ports = {n: own["web"] for n, own in json.loads(addresses.read_text())["backends"].items()}
    agents = {n: p for p in run.processes() for n in ports if f"--name={n}" in p.cmdline()}
    seen, deadline = defaultdict(lambda: ["up"]), time.monotonic() + PATIENCE
    while run.process.poll() is None and time.monotonic() < deadline:
        for name, agent in agents.items():
            with suppress(psutil.NoSuchProcess), socket.socket() as probe:
                is_frozen = agent.status() == psutil.STATUS_STOPPED
                is_closed = bool(probe.connect_ex(("127.0.0.1", ports[name])))
                state = "stopped" if is_frozen else "up"
                if is_frozen == is_closed and state != seen[name][-1]:
                    seen[name].append(state)
        time.sleep(0.2)
    return seen


def test_hosts_stop_and_return_with_the_load_and_no_request_fails(tmp_path):
    fleet = load_fleet(FLEET)
    fleet = replace(fleet, gearing=fleet.gearing.overridden(gears=True))
    save_gears(fleet, plan_gears(fleet, effort=0.2), tmp_path / "gears.json")
    flags = "--rates", RATES, "--compress", "36s", "--router", "haproxy", "--json"
    with emulating(FLEET, "--gears", "--policy", tmp_path / "gears.json", *flags) as run:
        run.wait_for("24 hours in 36 s")
        seen = watch_hosts(run)
        result, lines = run.result(), run.stderr.splitlines()
        assert run.leftovers() == []
    print(*lines, sep="\n")
    assert sum(states[:3] == ["up", "stopped", "up"] for states in seen.values()) >= 2
    awake = [
        sum(state != "asleep" for state in span["hosts"].values()) for span in result["course"]
    ]
    peak = awake.index(max(awake[6:]), 6)
    assert min(awake[:peak]) + 2 <= awake[peak] >= awake[-1] + 2

    assert result["requests"] > 3500 and result["failed"] == 0
    assert result["worst"] <= 1 < result["without_waking"]["worst_day"]
    assert result["power"] == pytest.approx(result["replay"]["power"], rel=0.1)
    assert result["saving"] > 0.15
    assert len({line for line in lines if line}) == sum(map(bool, lines))
