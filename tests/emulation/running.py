"""`lowgear emulate` as an operator runs it: a process, its output, and what it leaves behind."""

import contextlib
import json
import os
import re
import resource
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

from lowgear.files.policy_file import save_policy
from lowgear.simulation.simulator import simulate
from tests.waiting import PATIENCE, is_gone, until

SMALL_FLEET = """
format: 1
slo: {threshold: 0.25, violation: 0.05}
applications:
  - name: web
    interarrival: {distribution: exponential, mean: 0.01}
    work: {distribution: exponential, mean: 0.01}
servers:
  - name: only
    speed: {min: 1, max: 8}
    power: {base: 10, coefficient: 1, exponent: 3}
    applications: [web]
"""


def write_small_policy(path, speed):
    policy = {"format": 1, "method": "manual", "routing": {"web": {"only": 1}}}
    path.write_text(json.dumps(policy | {"speeds": {"only": speed}}))
    return path


def _limit_files_as_a_mac_does():
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))


class Run:
    """One emulation, whose home, working and temporary folders are all `scratch`."""

    def __init__(self, arguments, scratch, errors):
        self.scratch, self._errors = scratch, errors
        self.process = subprocess.Popen(
            [sys.executable, "-m", "lowgear.cli", "emulate", *map(str, arguments)],
            stdout=subprocess.PIPE,
            stderr=errors,
            text=True,
            cwd=scratch,
            env=os.environ | {"TMPDIR": str(scratch), "HOME": str(scratch)},
            start_new_session=True,
            preexec_fn=_limit_files_as_a_mac_does,
        )

    @property
    def stderr(self):
        return Path(self._errors.name).read_text()

    def wait_for(self, pattern):
        def found():
            ended = self.process.poll() is not None
            match = re.search(pattern, self.stderr)
            assert match or not ended, self.stderr
            return match

        return until(found, pattern)

    def suggested(self, command):
        """The words of a command that the operator is told to try."""
        return shlex.split(self.wait_for(rf"\n  (.* {command} .*)\n")[1])

    def processes(self):
        """Every living process of its session, even those that have lost their parent."""
        found = []
        for process in psutil.process_iter():
            with contextlib.suppress(OSError):
                if process.pid and os.getsid(process.pid) == self.process.pid:
                    found.append(process)
        return [process for process in found if not is_gone(process)]

    def leftovers(self):
        return [*self.processes(), *self.scratch.iterdir()]

    def finish(self, status=0):
        stdout, _ = self.process.communicate(timeout=PATIENCE)
        assert self.process.returncode == status, self.stderr
        assert "Traceback" not in self.stderr
        return stdout

    def result(self):
        return json.loads(self.finish())


@contextlib.contextmanager
def emulating(*arguments):
    # Not pytest's tmp_path, which is too long for a socket: the emulation would go elsewhere.
    with (
        tempfile.TemporaryDirectory(dir="/tmp") as scratch,
        tempfile.NamedTemporaryFile("a") as errors,
    ):
        run = Run(arguments, Path(scratch), errors)
        try:
            yield run
        finally:
            for process in run.processes():
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()
            run.process.wait()
            run.process.stdout.close()


@contextlib.contextmanager
def started(path, policy, requests, folder, *flags):
    save_policy(policy, folder / "policy.json")
    arguments = ["--policy", folder / "policy.json", "--requests", requests, "--json"]
    with emulating(path, *arguments, *flags) as run:
        yield run


def assert_faithful(result, fleet, policy, requests, late_within):
    simulated = simulate(fleet, policy, requests=requests)
    print(f"power {result['power']:.0f} emulated, {simulated.power:.0f} simulated")
    print(f"late {result['violation']:.4f} emulated, {simulated.violation:.4f} simulated")
    print(f"the clock waited for {result['waiting']:.0%} of the run")
    assert (result["requests"], result["failed"]) == (requests, 0)
    assert result["power"] == pytest.approx(simulated.power, rel=0.05)
    assert result["violation"] == pytest.approx(simulated.violation, abs=late_within)


def small_emulation(folder):
    """The arguments that emulate one server at a quarter of its capacity."""
    fleet = folder / "fleet.yaml"
    fleet.write_text(SMALL_FLEET)
    return [fleet, "--policy", write_small_policy(folder / "fast.json", speed=4)]
