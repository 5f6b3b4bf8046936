import pytest

from tests.emulation.running import small_emulation


@pytest.fixture
def small(tmp_path):
    return small_emulation(tmp_path)
