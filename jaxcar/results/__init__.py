"""What a fit gives: tables, draws, criteria and files."""

import numpyro  # noqa: F401  (first: see jaxcar.distributions)

from jaxcar.results.comparison import compare
from jaxcar.results.fit import Fit, load
from jaxcar.results.methods import MethodComparison

__all__ = ["Fit", "MethodComparison", "compare", "load"]
