import os
from pathlib import Path

import pytest
from hypothesis import settings

ROOT = Path(__file__).parent.parent

# No agent that a test starts may switch this machine off. The QEMU guest does not inherit it.
os.environ["LOWGEAR_NEVER_SLEEP"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's data, which is not part of the project."""
    folder = Path(os.environ.get("LOWGEAR_SHARED", ROOT.parent / "shared"))
    if not (folder / "data").is_dir():
        pytest.skip(f"no public data at {folder / 'data'}")
    return folder


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep calibrations out of the user's own cache."""
    os.environ["LOWGEAR_CACHE_DIR"] = str(tmp_path_factory.mktemp("cache"))
