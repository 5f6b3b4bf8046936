"""The real controller as a process, with a fleet of one server, s1."""

import json
import subprocess
import sys

from click.testing import CliRunner

from lowgear.cli.main import main as lowgear
from tests.agent.harness import free_port

FLEET = """
format: 1
slo: {threshold: 0.1, violation: 0.05}
applications:
  - name: api
    interarrival: {distribution: exponential, mean: 0.001}
    work: {distribution: exponential, mean: 0.0012}
servers:
  - name: s1
    speed: {min: 0.8, max: 2.4}
    power: {base: 40, coefficient: 3, exponent: 3}
    applications: [api]
"""
POLICY = {"format": 1, "method": "m2", "routing": {"api": {"s1": 1}}, "speeds": {"s1": 1.7}}


class RealController:
    def __init__(self, folder):
        self.port = free_port()
        self.address = f"127.0.0.1:{self.port}"
        self._folder = folder
        self._pushed = False
        options = ["--listen", self.address, "--store", folder / "store", "--step-timeout", "60"]
        with (folder / "controller.log").open("w") as log:
            command = [sys.executable, "-m", "lowgear.cli", "controller", *options]
            self._process = subprocess.Popen(command, stderr=log)

    def put_in_force(self):
        """Push 0.8 GHz when idle and 1.7 when busy. Later agents get that without a push."""
        if self._pushed:
            return
        files = {
            self._folder / "fleet.yaml": FLEET,
            self._folder / "policy.json": json.dumps(POLICY),
        }
        for path, text in files.items():
            path.write_text(text)
        arguments = ["push", *map(str, files), "--force", "--controller", self.address]
        result = CliRunner().invoke(lowgear, arguments)
        assert result.exit_code == 0, result.output
        self._pushed = True

    def close(self):
        self._process.terminate()
        self._process.wait()
