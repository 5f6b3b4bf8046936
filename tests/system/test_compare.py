"""`compare` under both kinds of balancing, which takes too many plans for the quick tests."""

import json

from tests.cli.test_least_requests import QUICK
from tests.cli.test_planning_commands import run, small_fleet


def test_only_certified_follows_the_balancing_in_a_comparison(tmp_path):
    fleet, saved = small_fleet(tmp_path), tmp_path / "policy.json"
    flag, judged = ("--balancing", "least-requests"), ("--requests", 20_000, "--json")
    at_random = json.loads(run("compare", fleet, *QUICK, *judged).stdout)
    pooled = json.loads(run("compare", fleet, *QUICK, *judged, *flag).stdout)
    run("plan", fleet, *QUICK, *flag, "-o", saved)
    planned = json.loads(run("simulate", fleet, saved, *judged).stdout)
    assert pooled["certified"]["balancing"] == "least-requests"
    assert planned.items() <= pooled.pop("certified").items()
    assert at_random.pop("certified")["balancing"] == "random"
    assert pooled == at_random and len(pooled) == 7
