"""What a fit gives: tables, draws, criteria and files."""

from jaxcar.results.comparison import compare
from jaxcar.results.fit import Fit, load
from jaxcar.results.methods import MethodComparison

__all__ = ["Fit", "MethodComparison", "compare", "load"]
