import pytest

from tests.cli.scripted_controller import scripted_controller


@pytest.fixture
def scripted():
    with scripted_controller() as controller:
        yield controller
