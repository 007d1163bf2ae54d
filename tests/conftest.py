import os
from pathlib import Path

import jax
import pytest

SHARED_DATA = Path(os.environ.get("JAXCAR_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))

# Workers and subprocesses share their compiled programs, and leave the user's cache alone.
os.environ.setdefault("JAXCAR_CACHE", str(Path(__file__).parents[1] / ".pytest_cache" / "programs"))


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and jax.default_backend() != "gpu":
        pytest.skip("JAX finds no GPU")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real maps and published fits, which is not part of the repository."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the published data sets are absent: set JAXCAR_TEST_DATA to their folder")
    return SHARED_DATA


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["cpu", "accelerator"])
def layout(request, monkeypatch):
    """Run a test as laid out for a CPU, and again as for a GPU."""
    if request.param == "accelerator":
        monkeypatch.setenv("JAXCAR_LAYOUT", "accelerator")
    return request.param
