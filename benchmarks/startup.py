"""How long `lowgear --help` and `lowgear status` take, from the start of Python to its exit."""

import re
import statistics
import subprocess
import tempfile
import time

from benchmarks.support.results import report, under
from benchmarks.support.timing import EXAMPLES, LOWGEAR

RUNS = 11


def run(command):
    began = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - began


def row(*arguments):
    seconds = statistics.median(run([*LOWGEAR, *arguments]) for _ in range(RUNS))
    return under(f"`lowgear {arguments[0]}`, median of {RUNS}", seconds, 0.5, "{:.2f} s")


def main():
    with tempfile.TemporaryDirectory() as folder:
        command = [*LOWGEAR, "controller", "--listen=127.0.0.1:0", f"--store={folder}/store.db"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as controller:
            try:
                address = re.search(r"listening on (\S+)", controller.stderr.readline())[1]
                run([*LOWGEAR, "push", EXAMPLES / "paper.yaml", f"--controller={address}"])
                rows = [row("--help"), row("status", f"--controller={address}")]
            finally:
                controller.terminate()
    report(rows)


if __name__ == "__main__":
    main()
