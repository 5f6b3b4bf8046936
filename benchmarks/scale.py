"""Certified plans for large fleets, beside (M2), and a re-plan after one server is lost."""

import tempfile
import time

from benchmarks.support.results import Row, at_least, report, under
from benchmarks.support.timing import EXAMPLES, generated_fleet, lowgear
from lowgear import load_fleet, plan
from lowgear.files.policy_file import policy_from_json
from lowgear.planning.certificate import is_certified

MOST_POWER = 2_880_728  # what nearly twice the simulation gives without a control variate


def against_m2(path, name):
    run = lowgear("plan", path)
    saving = 1 - run.output["power"] / lowgear("plan", path, "--method", "m2").output["power"]
    return run, at_least(f"{name} ({run}): below (M2)", saving, 0.12, "{:.1%}")


def replan(path, run):
    fleet, policy = load_fleet(path), policy_from_json(run.output)
    hosts = [name for row in policy.routing.values() for name in row]
    smaller = fleet.without({max(policy.speeds, key=hosts.count)})  # one with many applications
    started = time.perf_counter()  # Numba is not yet loaded, as in the controller's planner process
    repaired = plan(smaller, previous=(fleet, policy))
    seconds = time.perf_counter() - started
    met = seconds < 5 and is_certified(smaller, repaired)
    return Row("Re-plan, one of 2,000 lost", f"{seconds:.1f} s", "5 s", met)


def main():
    lowgear("plan", EXAMPLES / "paper.yaml", "--effort", 0.01)  # compiles
    with tempfile.TemporaryDirectory() as folder:
        path = generated_fleet(folder, 2000)
        large, saving = against_m2(path, "2,000 servers")
        pools = lowgear("plan", generated_fleet(folder, 10, count=1000))
        report(
            [
                large.within("2,000 servers", 60, 2000),
                under("Their power", large.output["power"], MOST_POWER, "{:,.0f}"),
                saving,
                replan(path, large),
                against_m2(generated_fleet(folder, 300), "300 servers")[1],
                under("10,000 servers in 10 pools", pools.seconds, 30, "{:.1f} s"),
            ]
        )


if __name__ == "__main__":
    main()
