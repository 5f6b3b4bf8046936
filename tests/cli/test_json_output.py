"""With --json, standard output holds the JSON alone, whatever a solver prints from C."""

import json
import subprocess
import sys

from tests.cli.test_planning_commands import SMALL

# HiGHS prints only for some problems, and which ones depends on its version.
WITH_A_NOISY_SOLVER = """
import ctypes, os
from lowgear.cli.main import main
from lowgear.planning import planner

def plan(*arguments, quiet=planner.plan, **options):
    ctypes.CDLL(None).puts(b"held in C's buffer")
    os.system("echo from a child")
    return quiet(*arguments, **options)

planner.plan = plan
main()
"""


def test_what_c_and_child_processes_print_goes_to_standard_error(tmp_path):
    (fleet := tmp_path / "fleet.yaml").write_text(SMALL.replace("CORES", "1"))
    command = [sys.executable, "-c", WITH_A_NOISY_SOLVER, "plan", fleet, "--method", "m2", "--json"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["method"] == "m2"
    assert "held in C's buffer" in done.stderr and "from a child" in done.stderr
