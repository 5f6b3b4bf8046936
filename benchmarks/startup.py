"""How long `lowgear --help` and `lowgear status` take, from the start of Python to its exit."""

import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.support.results import Row, report

LOWGEAR = [sys.executable, "-m", "lowgear.cli"]
FLEET = Path(__file__).parents[1] / "examples/paper.yaml"
RUNS = 11


def run(command):
    began = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - began


def row(*arguments):
    seconds = statistics.median(run([*LOWGEAR, *arguments]) for _ in range(RUNS))
    work = f"`lowgear {arguments[0]}`, median of {RUNS}"
    return Row(work, f"{seconds:.2f} s", "under 0.5 s", seconds < 0.5)


def main():
    with tempfile.TemporaryDirectory() as folder:
        command = [*LOWGEAR, "controller", "--listen=127.0.0.1:0", f"--store={folder}/store.db"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as controller:
            try:
                address = re.search(r"listening on (\S+)", controller.stderr.readline())[1]
                run([*LOWGEAR, "push", FLEET, f"--controller={address}"])
                rows = [row("--help"), row("status", f"--controller={address}")]
            finally:
                controller.terminate()
    report(rows)


if __name__ == "__main__":
    main()
