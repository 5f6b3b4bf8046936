"""Certified plans for large fleets, beside (M2), and a re-plan after one server is lost."""

import tempfile
import time

from benchmarks.support.results import Row, report
from benchmarks.support.timing import EXAMPLES, generated_fleet, lowgear
from lowgear import load_fleet, plan
from lowgear.files.policy_file import policy_from_json
from lowgear.planning.certificate import is_certified


def against_m2(path, name):
    run = lowgear("plan", path)
    saving = 1 - run.output["power"] / lowgear("plan", path, "--method", "m2").output["power"]
    return run, Row(f"{name}: below (M2)", f"{saving:.1%} ({run})", "12%", saving >= 0.12)


def replan(path, run):
    fleet, policy = load_fleet(path), policy_from_json(run.output)
    hosts = [name for row in policy.routing.values() for name in row]
    smaller = fleet.without({max(policy.speeds, key=hosts.count)})  # one with many applications
    started = time.perf_counter()  # Numba is not yet loaded, as in the controller's worker
    repaired = plan(smaller, previous=(fleet, policy))
    seconds = time.perf_counter() - started
    met = seconds < 5 and is_certified(smaller, repaired)
    return Row("Re-plan, one of 2,000 lost", f"{seconds:.1f} s", "5 s", met)


def main():
    lowgear("plan", EXAMPLES / "paper.yaml", "--effort", 0.01)  # compiles
    with tempfile.TemporaryDirectory() as folder:
        path = generated_fleet(folder, 2000)
        large, saving = against_m2(path, "2,000 servers")
        quick = large.seconds < 120 and large.megabytes < 2000
        pools = lowgear("plan", generated_fleet(folder, 10, count=1000))
        report(
            [
                Row("2,000 servers", str(large), "120 s, 2 GB", quick),
                saving,
                replan(path, large),
                against_m2(generated_fleet(folder, 300), "300 servers")[1],
                Row("10,000 servers in 10 pools", str(pools), "30 s", pools.seconds < 30),
            ]
        )


if __name__ == "__main__":
    main()
