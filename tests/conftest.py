import os
from pathlib import Path

import pytest

SHARED_DATA = Path(os.environ.get("JAXCAR_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real maps and published fits, which is not part of the repository."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the published data sets are absent: set JAXCAR_TEST_DATA to their folder")
    return SHARED_DATA
