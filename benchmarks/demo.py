"""The command of `make demo`, again and again. The first run has nothing compiled.

usage: python -m benchmarks.demo [RUNS]
"""

import os
import re
import sys
import tempfile

from benchmarks.support.results import Row, report
from benchmarks.support.timing import EXAMPLES, lowgear

RUNS, MOST_SECONDS = 20, 90


def demo_arguments():
    makefile = (EXAMPLES.parent / "Makefile").read_text()
    return re.search(r"^demo:.*\n\t\S*lowgear (.*)", makefile, re.M)[1].split()


def one_run(number):
    run = lowgear(*demo_arguments())
    seen = run.output
    print(
        f"run {number}: {run.seconds:.0f} s, {seen['failed']} failed, late {seen['worst']:.2f} of "
        f"the limit, saving {seen['saving']:.1%}, clock waited {seen['waiting']:.1%}",
        file=sys.stderr,
    )
    return run


def rows(runs):
    results, longest = [run.output for run in runs], max(run.seconds for run in runs)

    def spread(values, style):
        return f"{min(values):{style}} to {max(values):{style}}"

    def in_all(work, passed, detail):
        measured = f"{sum(passed)} of {len(runs)}; {detail}"
        return Row(work, measured, "all", all(passed))

    worst, failed = ([each[key] for each in results] for key in ("worst", "failed"))
    unwoken = [(each["without_waking"] or {}).get("worst_day", 0) for each in results]
    savings = [each["saving"] for each in results]
    errors = [each["power"] / each["replay"]["power"] - 1 for each in results]
    return [
        Row(
            "Time",
            f"{runs[0].seconds:.0f} s with nothing compiled; at most {longest:.0f} s",
            f"at most {MOST_SECONDS} s",
            longest <= MOST_SECONDS,
        ),
        in_all("Objective kept", [x <= 1 for x in worst], f"{spread(worst, '.2f')} of the limit"),
        in_all("No request failed", [not n for n in failed], f"{sum(failed)} did"),
        in_all("Broken if no host woke", [x > 1 for x in unwoken], spread(unwoken, ".0f")),
        in_all("Power saved", [x > 0 for x in savings], spread(savings, ".1%")),
        in_all("Within 10% of replay", [abs(x) <= 0.1 for x in errors], spread(errors, "+.1%")),
    ]


if __name__ == "__main__":
    os.chdir(EXAMPLES.parent)
    count = int(sys.argv[1]) if sys.argv[1:] else RUNS
    with tempfile.TemporaryDirectory() as cache:
        os.environ["NUMBA_CACHE_DIR"] = cache
        report(rows([one_run(number + 1) for number in range(count)]))
