"""Counts with mean mu = exposure * exp(eta) and variance mu + mu^2 / dispersion."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints
from scipy.special import gammaln

from jaxcar.distributions.base import StableDistribution
from jaxcar.distributions.precision import Parameters
from jaxcar.model.families.counts import RateFamily, log_odds_kernel, poisson_counts
from jaxcar.model.parameters import Parameter
from jaxcar.runtime.pytree import pytree

_RATE = -math.log(0.1)
_SHIFT = 8
_STIRLING = (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
"""From `_SHIFT` on, these terms leave an error near 1e-14."""


class _TowardsPoisson(StableDistribution):
    """An exponential prior on 1 / sqrt(dispersion), the rates' coefficient of variation, which is 0 under Poisson."""

    support = constraints.positive

    def log_prob(self, value: Any) -> Array:
        return math.log(_RATE / 2) - 1.5 * jnp.log(value) - _RATE / jnp.sqrt(value)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return (_RATE / jax.random.exponential(key, sample_shape)) ** 2

    def __repr__(self) -> str:
        return "pc_scale(upper=1, probability=0.1) on 1 / sqrt(dispersion)"


@pytree
class NegativeBinomial(RateFamily):
    name: ClassVar[str] = "negative_binomial"
    parameter_names: ClassVar[tuple[str, ...]] = ("dispersion",)

    log_exposure: Any

    @classmethod
    def _own_fields(cls, response: np.ndarray, sizes: np.ndarray) -> dict[str, np.ndarray]:
        return {"log_exposure": np.log(np.where(sizes > 0, sizes, 1)), "constant": -gammaln(response + 1)}

    def parameters(self, typical_scale: float) -> tuple[Parameter, ...]:
        return (Parameter("dispersion", _TowardsPoisson, 10.0),)

    def log_kernel(self, eta: Array, parameters: Parameters) -> Array:
        dispersion = parameters["dispersion"]
        log_odds = jnp.where(self.observed, eta + (self.log_exposure - jnp.log(dispersion)), 0)
        kernel = log_odds_kernel(log_odds, self.response, jnp.where(self.observed, dispersion, 0))
        if not len(self.censored_rows):
            return kernel
        counts = np.arange(len(self.censored_terms))[:, None]
        factors = jnp.where(counts > 0, self._at_censored(dispersion)[..., None, :] + (counts - 1.0), 1)
        log_ratio = log_odds_kernel(self._at_censored(log_odds), 1.0, 0.0)
        return self._with_censored(kernel, log_ratio, jnp.cumsum(jnp.log(factors), -2))

    def log_constant(self, parameters: Parameters) -> Array:
        rising = _log_rising(jnp.asarray(parameters["dispersion"]), self.response)
        return jnp.where(self.response > 0, rising + self.constant, 0)

    def sample(self, generator: np.random.Generator, eta: np.ndarray, parameters: Parameters) -> np.ndarray:
        mean, dispersion = np.broadcast_arrays(self.sizes * np.exp(eta), parameters["dispersion"])
        return poisson_counts(generator, mean * generator.gamma(dispersion, 1 / dispersion))


def _log_rising(start: Array, count: Any) -> Array:
    """log Gamma(start + count) - log Gamma(start), by Stirling's series. Subtracting them fails for a huge start."""
    low = start + _SHIFT
    high = low + count
    shifted = (high - 0.5) * jnp.log1p(count / low) + count * (jnp.log(low) - 1) + (_remainder(high) - _remainder(low))
    return shifted - jnp.log(math.prod(1 + count / (start + step) for step in range(_SHIFT)))


def _remainder(x: Array) -> Array:
    inverse, total = 1 / x, jnp.zeros_like(x)
    for coefficient in _STIRLING:
        total = total * inverse**2 + coefficient
    return total * inverse
