"""Geographically weighted regression."""

from jaxcar.explore.gwr.fit import gwr
from jaxcar.explore.gwr.result import GWRResult

__all__ = ["GWRResult", "gwr"]
