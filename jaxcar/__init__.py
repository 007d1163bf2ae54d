"""Bayesian models of areal data, on JAX."""

from pkgutil import resolve_name as _resolve_name
from typing import TYPE_CHECKING

from jaxcar.errors import FitWarning, InputError
from jaxcar.runtime.lazy import without_collection as _without_collection

if TYPE_CHECKING:
    from jaxcar import datasets, distributions, plot, priors
    from jaxcar.api import compare_methods, fit, fit_model
    from jaxcar.distributions.correlation import neighbour_correlation
    from jaxcar.explore.autocorrelation import moran
    from jaxcar.explore.gwr import gwr
    from jaxcar.explore.rates import expected_counts, smr
    from jaxcar.explore.regression import spatial_regression
    from jaxcar.explore.smoothing import neighbour_average, poisson_gamma
    from jaxcar.graph import Graph
    from jaxcar.io import read_table
    from jaxcar.results import Fit, compare, load

__version__ = "0.1.0"

__all__ = [
    "Fit",
    "FitWarning",
    "Graph",
    "InputError",
    "compare",
    "compare_methods",
    "datasets",
    "distributions",
    "expected_counts",
    "fit",
    "fit_model",
    "gwr",
    "load",
    "moran",
    "neighbour_average",
    "neighbour_correlation",
    "plot",
    "poisson_gamma",
    "priors",
    "read_table",
    "smr",
    "spatial_regression",
]

# Each name is imported on first use: JAX, pandas and matplotlib take seconds between them.
_HOMES = {
    "Fit": "jaxcar.results:Fit",
    "Graph": "jaxcar.graph:Graph",
    "compare": "jaxcar.results:compare",
    "compare_methods": "jaxcar.api:compare_methods",
    "datasets": "jaxcar.datasets",
    "distributions": "jaxcar.distributions",
    "expected_counts": "jaxcar.explore.rates:expected_counts",
    "fit": "jaxcar.api:fit",
    "fit_model": "jaxcar.api:fit_model",
    "gwr": "jaxcar.explore.gwr:gwr",
    "load": "jaxcar.results:load",
    "moran": "jaxcar.explore.autocorrelation:moran",
    "neighbour_average": "jaxcar.explore.smoothing:neighbour_average",
    "neighbour_correlation": "jaxcar.distributions.correlation:neighbour_correlation",
    "plot": "jaxcar.plot",
    "poisson_gamma": "jaxcar.explore.smoothing:poisson_gamma",
    "priors": "jaxcar.priors",
    "read_table": "jaxcar.io:read_table",
    "smr": "jaxcar.explore.rates:smr",
    "spatial_regression": "jaxcar.explore.regression:spatial_regression",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxcar' has no attribute {name!r}")
    with _without_collection():
        return _resolve_name(_HOMES[name])


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
