"""Certified plans for the example fleets, each judged by the reference simulator."""

from benchmarks.support import reference
from benchmarks.support.results import Row, report
from benchmarks.support.timing import EXAMPLES, lowgear
from lowgear.cli.options import read_fleet
from lowgear.files.policy_file import policy_from_json

BOTH = ("--ladder", "--smooth")
CASES = [
    ("paper", (5, 0.05), (), 13_100),
    ("paper", (8, 0.05), (), 11_400),
    ("paper", (3, 0.01), (), 27_400),
    ("paper", (5, 0.001), (), 36_500),
    ("xeon", (), (), 753),
    ("paper", (5, 0.05), BOTH, 10_000),
    ("paper", (8, 0.05), BOTH, 9_650),
    ("paper", (3, 0.01), BOTH, 20_500),
    ("paper", (5, 0.001), BOTH, 27_600),
]
JUDGED_REQUESTS = 20_000_000


def main():
    lowgear("plan", EXAMPLES / "paper.yaml", "--effort", 0.01)  # compiles
    rows = []
    for name, slo, flags, most in CASES:
        path = EXAMPLES / f"{name}.yaml"
        objective = ("--threshold", slo[0], "--violation", slo[1]) if slo else ()
        run = lowgear("plan", path, *objective, *flags)
        if not rows:
            quick = run.seconds < 10 and run.megabytes < 1000
            rows.append(Row("The paper's fleet, whole command", str(run), "10 s, 1 GB", quick))
        policy = policy_from_json(run.output)
        judged = reference.judge(read_fleet(path, *slo), policy, JUDGED_REQUESTS)
        error = judged.power / policy.power - 1
        rows.append(
            Row(
                " ".join([name, str(slo or ""), *flags]),
                f"{policy.power:,.0f} in {run.seconds:.0f} s; judged {error:+.2%}, worst late "
                f"share {judged.worst:.2f} of ε",
                f"{most:,}",
                policy.power <= most and abs(error) <= 0.015 and not judged.misses(),
            )
        )
    report(rows)


if __name__ == "__main__":
    main()
