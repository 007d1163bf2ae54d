"""The latent Gaussian model: all that the engines know about a fit.

    eta = design @ fixed + sum over effects of (covariates * effect[levels]).sum(-1)

Whatever depends on the data is a leaf, so a refit with new data runs the programs already compiled.
"""

from collections.abc import Callable
from typing import Any

from jax import Array
from numpyro.distributions import Distribution

from jaxcar.distributions.precision import Parameters, Precision
from jaxcar.model.families import Family
from jaxcar.runtime.pytree import pytree, static


@pytree
class Hyperparameter:
    """A scalar, or the Cholesky factor of a correlation matrix. Its range is the support of its prior."""

    prior: Distribution
    typical: Any
    """A plausible value, inside the support and in the data's units. The search for the mode starts there."""
    key: str = static()
    """Its name in the `parameters` of its owner: `sigma`, `rho`, `sigma[0]`, `corr`."""


@pytree
class Effect:
    """A random effect of shape (levels, slopes): the sum over its precisions of `fields @ loading.T`.

    `fields` has shape (levels, slopes), and its columns are independent draws with that precision.
    """

    precisions: tuple[Precision, ...]
    hyperparameters: tuple[Hyperparameter, ...]
    levels: Any
    """The level of each row."""
    covariates: Any
    """Shape (rows, slopes); ones for an intercept."""
    loadings: Callable[[Parameters], tuple[Array, ...]] = static()
    """One (slopes, slopes) matrix for each precision."""
    distributions: Callable[["Effect", Parameters], tuple[Distribution, ...]] = static()
    """For each precision, the public distribution of one column of `fields`. Plain NUTS samples these."""
    coefficients: tuple[int, ...] = static(default=())
    """Where totals are reported: for each slope, the coefficient that it deviates from, or -1 for none."""


@pytree
class Coefficients:
    """The fixed effects, in centred and scaled coordinates.

    The first columns of `design` have a Gaussian prior and are latent. Each later column has some other prior and is
    treated as a hyperparameter.
    """

    design: Any
    prior_mean: Any
    prior_precision: Any
    """Dense, and singular under a flat prior."""
    prior_log_det: Any
    """The log-determinant of `prior_precision` over the directions where it is proper."""
    hyperparameters: tuple[Hyperparameter, ...]
    reported: Any
    """The square matrix that turns these coordinates into the coefficients that the user named."""


@pytree
class LatentModel:
    coefficients: Coefficients
    effects: tuple[Effect, ...]
    family: Family
    family_hyperparameters: tuple[Hyperparameter, ...]
