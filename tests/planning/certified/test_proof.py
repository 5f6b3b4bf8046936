"""The rules that keep a retry from weakening the certificate."""

from dataclasses import replace

import pytest

from lowgear import PlanningError
from lowgear.fleet.policy import Options
from lowgear.planning.certified.job import PROVING
from lowgear.planning.certified.planner import job_for, plan_equal_shares
from lowgear.planning.progress import quietly
from lowgear.planning.runners import run_in_threads
from tests.builders import application, exponential, fleet_of, server


def plan_with_bad_luck(failures, tests):
    """Server b is very late in its first `failures` tests. `tests` gathers every test's trial."""

    def runner(trials, tick):
        results = run_in_threads(trials, tick)
        for index, trial in enumerate(trials):
            if trial.seed[1] == PROVING:
                tests.append(trial)
                if trial.server.name == "b" and trial.seed[2] < failures:
                    late = results[index].late + 0.06 * results[index].done[..., None]
                    results[index] = replace(results[index], late=late)
        return results

    # Both have so much room at their slowest that only the bad luck can fail them.
    hosts = [server("a", low=4.0), server("b", low=3.0)]
    fleet = fleet_of([application(exponential(1), exponential(1))], hosts)
    return plan_equal_shares(fleet, job_for(fleet, Options(), 0, 0.01, runner), quietly)


def test_only_what_failed_is_tested_again_and_on_new_random_numbers():
    tests = []
    policy = plan_with_bad_luck(2, tests)
    assert [trial.server.name for trial in tests] == ["a", "b", "b", "b"]
    assert len({trial.seed for trial in tests}) == 4
    assert all(check.bound <= check.violation for check in policy.certificate.checks)
    assert tests[-1].ladders == ((policy.speeds["b"],),)


def test_there_is_no_fifth_attempt():
    with pytest.raises(PlanningError, match=r"No plan was certified.*server b"):
        plan_with_bad_luck(4, [])
