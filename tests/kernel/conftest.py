from pathlib import Path

import pytest

from lowgear_agent.host.sysfs import Machine
from tests.kernel.rig import plugin
from tests.kernel.rig.commands import run

DRIVER = "lowgear_test_cpufreq"


def pytest_configure(config):
    plugin.register(config)


@pytest.fixture
def cpufreq_driver(request):
    """Call it to load the test driver: "table" or "setpolicy", with a policy per CPU or shared."""
    assert request.node.get_closest_marker("guest"), "only a test marked `guest` may load a driver"

    def load(variant, *, shared=False):
        table = {"table": 1, "setpolicy": 0}[variant]
        run("modprobe", DRIVER, f"table={table}", f"shared={int(shared)}")

    yield load
    run("modprobe", "-r", DRIVER)


@pytest.fixture
def waking_host():
    """The guest, set to wake 2 s after it suspends."""
    assert plugin.is_guest(), "only the guest may suspend"
    run("modprobe", "lowgear_test_suspend")
    Path("/sys/power/mem_sleep").write_text("s2idle")
    return Machine(Path("/sys"))
