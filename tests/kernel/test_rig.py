"""The guest offers what the other tests count on."""

from pathlib import Path

import pytest

pytestmark = pytest.mark.guest

CPUFREQ = Path("/sys/devices/system/cpu/cpufreq")


@pytest.mark.parametrize("variant", ["table", "setpolicy"])
@pytest.mark.parametrize(("shared", "policies"), [(False, ["0", "1"]), (True, ["0 1"])])
def test_the_driver_makes_real_policies(cpufreq_driver, variant, shared, policies):
    cpufreq_driver(variant, shared=shared)
    found = sorted(CPUFREQ.glob("policy*"))
    assert [(policy / "related_cpus").read_text().strip() for policy in found] == policies
    assert (found[0] / "stats/time_in_state").exists() == (variant == "table")
