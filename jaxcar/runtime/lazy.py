"""Names that are imported on first use."""

import gc
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module


def numpyro_names(package: str, homes: Mapping[str, str]) -> Callable[[str], object]:
    """A `__getattr__` for a package whose public names need NumPyro, and whose other modules do not."""

    def find(name: str) -> object:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        # ArviZ leaves a lazy stand-in for NumPyro. If a submodule is the first thing imported from that, it is loaded
        # twice and `numpyro.factor` then fails. So each way in imports the package itself first.
        import numpyro  # noqa: F401

        return getattr(import_module(f"{package}.{homes[name]}"), name)

    return find


@contextmanager
def without_collection() -> Iterator[None]:
    """Imports and traces make many objects and little garbage. Searching them for it takes a sixth of the time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()
