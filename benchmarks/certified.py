"""Certified plans for the example fleets, each judged by the reference simulator.

usage: python -m benchmarks.certified [paper|xeon]
"""

import sys

from benchmarks.support import reference
from benchmarks.support.results import Row, report
from benchmarks.support.timing import EXAMPLES, lowgear
from lowgear import plan
from lowgear.cli.options import read_fleet
from lowgear.files.policy_file import policy_from_json
from lowgear.planning.baselines import full_speed

BOTH = ("--ladder", "--smooth")
# The example, its (δ, ε) if not its own, the flags, and the most power that the plan may need.
CASES = [
    ("paper", (5, 0.05), (), 13_100),
    ("paper", (8, 0.05), (), 11_400),
    ("paper", (3, 0.01), (), 27_400),
    ("paper", (5, 0.001), (), 36_500),
    ("paper", (5, 0.05), BOTH, 10_000),
    ("paper", (8, 0.05), BOTH, 9_650),
    ("paper", (3, 0.01), BOTH, 20_500),
    ("paper", (5, 0.001), BOTH, 27_600),
    ("xeon", (), (), 753),
    ("xeon", (), ("--headroom", "20%"), 753),  # the README's command, and its headline
]
JUDGED_REQUESTS = 20_000_000


def baseline(name, fleet):
    """The name and the modelled power of what a saving is measured against."""
    if name == "paper":
        return "(M2)", plan(fleet, method="m2").power
    return "full speed", full_speed(fleet).power


def rows(name, slo, flags, most):
    path = EXAMPLES / f"{name}.yaml"
    objective = ("--threshold", slo[0], "--violation", slo[1]) if slo else ()
    run = lowgear("plan", path, *objective, *flags)
    if (name, slo, flags, most) == CASES[0]:
        yield run.within("The paper's fleet, whole command", 10, 1000)
    fleet, policy = read_fleet(path, *slo), policy_from_json(run.output)
    judged = reference.judge(fleet, policy, JUDGED_REQUESTS)
    error = judged.power / policy.power - 1
    other, power = baseline(name, fleet)
    yield Row(
        " ".join([name, str(slo or ""), *flags]),
        f"{policy.power:,.0f}, {1 - policy.power / power:.1%} below {other} at {power:,.0f}; "
        f"headroom {policy.headroom:.1%}; judged {error:+.2%}, worst late {judged.worst:.2f} of ε",
        f"{most:,}; judged within 1.5%, no miss",
        policy.power <= most and abs(error) <= 0.015 and not judged.misses(),
    )


if __name__ == "__main__":
    lowgear("plan", EXAMPLES / "paper.yaml", "--effort", 0.01)  # compiles
    chosen = [case for case in CASES if sys.argv[1:] in ([], [case[0]])]
    report([row for case in chosen for row in rows(*case)])
