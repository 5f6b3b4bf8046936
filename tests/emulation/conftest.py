import pytest

from tests.emulation.running import SMALL_FLEET, write_small_policy


@pytest.fixture
def small(tmp_path):
    """The arguments that emulate one server at a quarter of its capacity."""
    fleet = tmp_path / "fleet.yaml"
    fleet.write_text(SMALL_FLEET)
    return [fleet, "--policy", write_small_policy(tmp_path / "fast.json", speed=4)]
