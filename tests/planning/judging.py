"""Judging a plan by the reference simulator."""

import pytest

from benchmarks.support import reference
from lowgear.planning.certificate import is_certified


def assert_holds(fleet, policy, requests=1e6):
    assert is_certified(fleet, policy)
    judged = reference.judge(fleet, policy, requests)
    assert not judged.misses()
    assert judged.power == pytest.approx(policy.power, rel=0.015)
