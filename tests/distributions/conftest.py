import jax
import pytest


@pytest.fixture
def optimised():
    """For a test that spends its time running rather than compiling."""


@pytest.fixture(autouse=True)
def quick_compilation(request):
    """These tests compile hundreds of tiny programs and run each once."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", "optimised" not in request.fixturenames)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
