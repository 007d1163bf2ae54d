"""`jaxcar info`."""

import os
import platform
from argparse import Namespace
from importlib import metadata

import jax

from jaxcar import __version__
from jaxcar.cli import messages
from jaxcar.runtime.devices import describe
from jaxcar.runtime.workers import core_count

_PACKAGES = ("jax", "jaxlib", "numpyro", "numpy", "scipy", "pandas", "geopandas", "formulaic", "arviz")


def run(_: Namespace) -> None:
    facts = {"jaxcar": __version__, "python": platform.python_version()}
    facts |= {name: _version(name) for name in _PACKAGES}
    facts |= {"system": platform.platform(), "cores": str(core_count()), "devices": _devices()}
    facts |= {
        name: os.environ[name] for name in ("JAXCAR_CACHE", "JAXCAR_LAYOUT", "JAX_PLATFORMS") if name in os.environ
    }
    messages.show("\n".join(f"{name:<14} {text}" for name, text in facts.items()))


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _devices() -> str:
    try:
        return describe(tuple(jax.local_devices()))
    except RuntimeError as error:  # a broken driver is what this command is for
        return f"none: {error}"
