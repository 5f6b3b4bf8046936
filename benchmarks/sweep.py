"""Plan seeded random fleets, and check each plan in the reference simulator.

The effort is low by default. That is quicker, and noisy tuning is the harder test of a certificate.

usage: python -m benchmarks.sweep [FLEETS [EFFORT [FIRST_SEED]]]
"""

import math
import sys
import time
import traceback

from scipy.stats import binom

from benchmarks.support import reference
from benchmarks.support.random_fleets import random_fleet
from benchmarks.support.results import Row, report
from lowgear import InfeasibleError, PlanningError, plan, simulate

# The reference is slow, so a longer run of the whole fleet in our own simulator backs it up.
REFERENCE_REQUESTS, LONG_REQUESTS = 1_000_000, 8_000_000
POWER_TOLERANCE = 0.015


def misstates_power(policy, judged, outcome):
    """Beyond the reference's noise, which is taken from the batches of the longer run."""
    low, high = outcome.power_interval
    noise = (high - low) / 2 * math.sqrt(LONG_REQUESTS / REFERENCE_REQUESTS)
    return abs(policy.power - judged.power) > POWER_TOLERANCE * judged.power + noise


def main(count=200, effort=0.02, first=0):
    false_claims, not_found, objectives, above, misstated = 0, 0, 0, 0, 0
    crashes = 0
    for seed in range(int(first), int(first + count)):
        fleet, _ = random_fleet(seed)
        options = {"ladder": seed % 5 == 1, "smooth": seed % 7 == 1}
        started = time.process_time()
        try:
            policy = plan(fleet, seed=seed, effort=effort, **options)
        except PlanningError as error:
            false_claims += isinstance(error, InfeasibleError)
            not_found += not isinstance(error, InfeasibleError)
            print(f"{seed}: {error}", file=sys.stderr)
            continue
        except Exception:
            crashes += 1
            print(f"{seed}: {traceback.format_exc()}", file=sys.stderr)
            continue
        seconds = time.process_time() - started
        judged = reference.judge(fleet, policy, REFERENCE_REQUESTS, seed)
        outcome = simulate(fleet, policy, requests=LONG_REQUESTS, seed=seed)
        failed = set(judged.misses(deviations=1.645))
        for kind, found in (("server", outcome.servers), ("application", outcome.applications)):
            failed |= {(kind, name) for name in found if found[name].verdict == "missed"}
        objectives += len(judged.late)
        above += len(failed)
        misstated += misstates_power(policy, judged, outcome)
        print(
            f"{seed}: {fleet.balancing}, {seconds:.1f} CPU s, {len(judged.late)} objectives, "
            f"worst {judged.worst:.2f} of its limit, power "
            f"{judged.power / policy.power - 1:+.2%}",
            failed or "",
            file=sys.stderr,
        )
    # A certificate may be wrong for one objective in twenty. This is the median of that count.
    most = int(binom.ppf(0.5, objectives, 0.05))
    report(
        [
            Row("Crashes", f"{crashes}", "0", not crashes),
            Row("False claims of infeasibility", f"{false_claims}", "0", not false_claims),
            Row("Fleets with no plan found", f"{not_found} of {count:g}", "0", not not_found),
            Row(
                "Objectives that fail a re-check beyond its own noise",
                f"{above} of {objectives}",
                f"at most {most}",
                above <= most,
            ),
            Row(
                f"Stated powers over {POWER_TOLERANCE:.1%} from the judged one, beyond its noise",
                f"{misstated} of {count - crashes - false_claims - not_found:g}",
                "0",
                not misstated,
            ),
        ]
    )


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
