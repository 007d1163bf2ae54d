"""What a fit gives: tables, draws, criteria and files."""

from jaxcar.results.fit import Fit

__all__ = ["Fit"]
