"""An operator pushes to a running emulation, with the commands that it prints."""

import json
import re
import signal
import subprocess

from tests.emulation.running import emulating, small_emulation, write_small_policy
from tests.waiting import until


def next_interval(run):
    """The mean latency and the power of the first interval that begins after now."""

    def intervals():
        return re.findall(r"mean latency (\S+) +power (\S+)\n", run.stderr)

    under_way = len(intervals())
    [(latency, power), *_] = until(lambda: intervals()[under_way + 1 :], "the ticker")
    return float(latency), float(power.replace(",", ""))


def succeed(command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_slower_policy_raises_the_latency_and_loses_no_request(tmp_path):
    small = small_emulation(tmp_path)
    with emulating(*small, "--keep-running", "--json") as run:
        status, push = run.suggested("status"), run.suggested("push")
        agents = json.loads(succeed([*status, "--json"]))["agents"]
        assert {a["name"]: a["state"] for a in agents} == {"only": "applied", "balancer": "applied"}
        fast_latency, fast_power = next_interval(run)

        slower = write_small_policy(tmp_path / "slow.json", speed=1.02)
        succeed([*(word if ".json" not in word else str(slower) for word in push), "--force"])
        slow_latency, slow_power = next_interval(run)

        succeed(push)
        succeed(run.suggested("rollback"))
        run.process.send_signal(signal.SIGINT)
        result = run.result()
        assert run.leftovers() == []

    # By the M/M/1 formula, 3.3 ms heads for 500 ms, and a power of 26.8 becomes 11.1.
    assert slow_latency > fast_latency + 0.01
    assert slow_power < 12 < 20 < fast_power
    assert result["failed"] == 0
    assert result["requests"] == result["servers"]["only"]["requests"] > 500
    assert any("The policy changed" in warning for warning in result["warnings"])
