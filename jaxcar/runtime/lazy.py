"""Names that are imported on first use."""

from collections.abc import Callable, Mapping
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
