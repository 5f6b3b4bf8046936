"""Running a whole command, as an operator would, and taking its time and memory."""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from benchmarks.support.make_fleet import make_fleet
from benchmarks.support.results import Row

EXAMPLES = Path(__file__).parents[2] / "examples"
LOWGEAR = [sys.executable, "-m", "lowgear.cli"]


@dataclass(frozen=True)
class Timed:
    seconds: float
    megabytes: float
    output: dict
    cpu_seconds: float

    def __str__(self):
        return f"{self.seconds:.1f} s, {self.megabytes:.0f} MB"

    def within(self, work, seconds, megabytes):
        met = self.seconds < seconds and self.megabytes < megabytes
        measured = f"{self}, {self.cpu_seconds:.1f} s of CPU"
        return Row(work, measured, f"under {seconds} s and {megabytes:,} MB", met)


def lowgear(*arguments):
    """Run a command with --json."""
    command = [*LOWGEAR, *map(str, arguments), "--json"]
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
        started = time.perf_counter()
        process = subprocess.Popen(command, stdout=output, stderr=errors)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if process.returncode:
            sys.exit(errors.read().decode())
        return Timed(
            seconds, usage.ru_maxrss / 1024, json.load(output), usage.ru_utime + usage.ru_stime
        )


def generated_fleet(folder, servers, applications=None, count=1):
    """A file from make_fleet.py, with each server turned into a pool of `count`."""
    fleet = make_fleet(servers, applications or max(5, servers // 20), 1)
    if count > 1:
        for server in fleet["servers"]:
            server["count"] = count
        for application in fleet["applications"]:
            application["interarrival"]["mean"] /= count
    path = Path(folder) / f"fleet-{servers}-{applications}-{count}.json"
    path.write_text(json.dumps(fleet))
    return path
