"""Spatial priors as NumPyro distributions. Values are in the order of `graph.ids`."""

# ArviZ leaves a lazy stand-in for NumPyro. If a submodule is the first thing imported from that, it is loaded twice and
# `numpyro.factor` then fails. So each way into jaxcar imports the package itself first.
import numpyro  # noqa: F401

from jaxcar.distributions.bym import BYM
from jaxcar.distributions.bym2 import BYM2
from jaxcar.distributions.car import CAR
from jaxcar.distributions.icar import ICAR
from jaxcar.distributions.leroux import Leroux
from jaxcar.distributions.mcar import MCAR
from jaxcar.distributions.sar import SAR

__all__ = ["BYM", "BYM2", "CAR", "ICAR", "MCAR", "SAR", "Leroux"]
