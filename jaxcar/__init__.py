"""Bayesian models of areal data, on JAX."""

from pkgutil import resolve_name as _resolve_name
from typing import TYPE_CHECKING

from jaxcar import services as _services
from jaxcar.errors import FitWarning, InputError

if TYPE_CHECKING:
    from jaxcar import datasets, distributions, plot, priors
    from jaxcar.api import fit
    from jaxcar.graph import Graph
    from jaxcar.results import Fit, compare, load

__version__ = "0.1.0"

__all__ = [
    "Fit",
    "FitWarning",
    "Graph",
    "InputError",
    "compare",
    "datasets",
    "distributions",
    "fit",
    "load",
    "plot",
    "priors",
]

# Each name is imported on first use: JAX, pandas and matplotlib take seconds between them.
_HOMES = {
    "Fit": "jaxcar.results:Fit",
    "Graph": "jaxcar.graph:Graph",
    "compare": "jaxcar.results:compare",
    "datasets": "jaxcar.datasets",
    "distributions": "jaxcar.distributions",
    "fit": "jaxcar.api:fit",
    "load": "jaxcar.results:load",
    "plot": "jaxcar.plot",
    "priors": "jaxcar.priors",
}

_services.providers.update(
    scale_factors="jaxcar.distributions.scaling:scale_factors",
    plot_map="jaxcar.plot:plot_map",
)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxcar' has no attribute {name!r}")
    return _resolve_name(_HOMES[name])


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
