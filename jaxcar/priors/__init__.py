"""Priors for scales and for BYM2's mixing parameter, as NumPyro distributions."""

import numpyro  # noqa: F401  (first: see jaxcar.distributions)

from jaxcar.priors.mixing import pc_mixing
from jaxcar.priors.scale import on_precision, on_variance, pc_scale

__all__ = ["on_precision", "on_variance", "pc_mixing", "pc_scale"]
