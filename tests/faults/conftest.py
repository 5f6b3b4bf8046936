import os
from pathlib import Path

import pytest

from tests.faults.live import open_live_fleet


@pytest.fixture(scope="module")
def shared_fleet():
    with pytest.MonkeyPatch.context() as patch:
        # For tests.faults.backend.
        patch.setenv("PYTHONPATH", str(Path(__file__).parents[2]), prepend=os.pathsep)
        with open_live_fleet() as fleet:
            yield fleet


@pytest.fixture
def live(shared_fleet):
    """A running fleet under the policy LEFT. A module's tests share its processes, to save time."""
    shared_fleet.heal()
    yield shared_fleet
    print(shared_fleet.log("controller"))  # pytest shows this only for a test that failed
