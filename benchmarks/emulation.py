"""The emulation against the simulator on the same requests, and the time of a first run."""

import os
import tempfile
from dataclasses import replace
from pathlib import Path
from unittest import mock

from benchmarks.support.results import Row, report
from benchmarks.support.timing import EXAMPLES, lowgear
from lowgear.files.fleet_file import load_fleet
from lowgear.files.policy_file import save_policy
from lowgear.planning.planner import plan
from lowgear.simulation.simulator import simulate

REQUESTS = 30_000
LATE_WITHIN = 0.3  # of the strictest objective: 1.5 points at 5%, and 0.3 points at 1%
CASES = {
    "Paper's fleet, (M2)": ("paper.yaml", {"method": "m2"}),
    "Paper's fleet, certified": ("paper.yaml", {}),
    "Paper's fleet, --ladder --smooth": ("paper.yaml", {"ladder": True, "smooth": True}),
    "Xeon fleet, certified": ("xeon.yaml", {}),
    "Paper's fleet, least requests": ("paper.yaml", {"balancing": "least-requests"}),
    "Paper's fleet, least requests, HAProxy": (
        "paper.yaml",
        {"balancing": "least-requests", "router": "haproxy"},
    ),
}


def first_run(folder):
    with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=str(folder / "numba")):
        run = lowgear("emulate")
    met = run.seconds < 60 and not run.output["failed"]
    return Row("lowgear emulate, with nothing compiled", f"{run.seconds:.0f} s", "under 60 s", met)


def against_the_simulator(title, folder, name, balancing="random", router="loopback", **options):
    fleet = replace(load_fleet(EXAMPLES / name), balancing=balancing)
    policy = plan(fleet, **options)
    save_policy(policy, folder / "policy.json")
    simulated = simulate(fleet, policy, requests=REQUESTS)
    arguments = ["--policy", folder / "policy.json", "--requests", REQUESTS, "--router", router]
    seen = lowgear("emulate", EXAMPLES / name, *arguments).output
    objectives = [fleet.slo, *(application.slo for application in fleet.applications)]
    late_within = LATE_WITHIN * min(slo.violation for slo in objectives if slo)
    return Row(
        f"{title}: emulated / simulated",
        f"power {seen['power']:,.0f} / {simulated.power:,.0f}, "
        f"late {seen['violation']:.4f} / {simulated.violation:.4f}, "
        f"{seen['failed']} failed, clock waited {seen['waiting']:.0%}",
        f"within 5%, within {late_within:.3f}, none",
        abs(seen["power"] / simulated.power - 1) <= 0.05
        and abs(seen["violation"] - simulated.violation) <= late_within
        and not seen["failed"],
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        rows = [first_run(Path(scratch))]
        for title, (name, options) in CASES.items():
            rows.append(against_the_simulator(title, Path(scratch), name, **options))
    report(rows)
