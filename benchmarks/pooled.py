"""Plans for least requests and for workers, each judged by the reference simulator.

usage: python -m benchmarks.pooled [examples|large]
"""

import sys
import tempfile
from pathlib import Path

import yaml

from benchmarks.support import reference
from benchmarks.support.azure import SHARED
from benchmarks.support.results import Row, report
from benchmarks.support.timing import EXAMPLES, generated_fleet, lowgear
from lowgear import load_fleet
from lowgear.files.policy_file import policy_from_json

POOLED = ("--balancing", "least-requests")
JUDGED_REQUESTS = 8_000_000
NO_LIMIT = float("inf")


def edited(name, folder, **keys):
    """An example with those keys in each server, and its traffic scaled to any new `count`."""
    document = yaml.safe_load((EXAMPLES / f"{name}.yaml").read_text())
    if "count" in keys:
        for application in document["applications"]:
            application["interarrival"]["mean"] *= document["servers"][0]["count"] / keys["count"]
    document["servers"] = [server | keys for server in document["servers"]]
    path = Path(folder) / f"{name}-{'-'.join(keys)}.yaml"
    path.write_text(yaml.safe_dump(document))
    return path


def examples(folder):
    """Each is a title, a fleet, its flags, the most power and the most seconds."""
    yield "paper", EXAMPLES / "paper.yaml", POOLED, 10_000, NO_LIMIT
    yield "paper --ladder", EXAMPLES / "paper.yaml", (*POOLED, "--ladder"), 9_750, NO_LIMIT
    if (chat := SHARED / "fleets" / "chat.yaml").exists():
        yield "chat", chat, POOLED, 268, NO_LIMIT
        yield "chat --ladder", chat, (*POOLED, "--ladder"), 232, NO_LIMIT
    else:
        print(f"Left out chat: there is no {chat}.", file=sys.stderr)
    yield "xeon", EXAMPLES / "xeon.yaml", POOLED, 750, NO_LIMIT
    yield "taurus", EXAMPLES / "taurus.yaml", (), NO_LIMIT, 20
    yield "epyc", EXAMPLES / "epyc.yaml", (), NO_LIMIT, 20
    yield (
        "paper, one worker, random shares",
        edited("paper", folder, workers=1),
        (),
        13_100,
        NO_LIMIT,
    )


def large(folder):
    yield "2,000 like servers", edited("taurus", folder, count=2000), (), NO_LIMIT, 60
    yield "300 unlike servers", generated_fleet(folder, 300), POOLED, NO_LIMIT, 180


def row(title, path, flags, most_power, most_seconds):
    run = lowgear("plan", path, *flags)
    policy = policy_from_json(run.output)
    judged = reference.judge(load_fleet(path), policy, JUDGED_REQUESTS)
    error = judged.power / policy.power - 1
    within = policy.power <= most_power and run.seconds <= most_seconds
    return Row(
        title,
        f"{policy.power:,.0f} in {run.seconds:.0f} s, {len(policy.asleep)} asleep; "
        f"judged {error:+.2%}, worst late {judged.worst:.2f} of ε",
        f"{most_power:,}" if most_power < NO_LIMIT else f"{most_seconds} s",
        within and abs(error) <= 0.015 and not judged.misses(),
    )


if __name__ == "__main__":
    lowgear("plan", EXAMPLES / "taurus.yaml", "--effort", 0.01)  # compiles
    with tempfile.TemporaryDirectory() as scratch:
        sets = [each for each in (examples, large) if sys.argv[1:] in ([], [each.__name__])]
        report([row(*case) for cases in sets for case in cases(scratch)])
