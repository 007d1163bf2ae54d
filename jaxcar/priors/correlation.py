"""The prior of a correlation matrix."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import LKJCholesky, constraints

from jaxcar.distributions.stable import StableDistribution
from jaxcar.priors.defaults import show


class CorrelationFactor(StableDistribution):
    """NumPyro's LKJCholesky, with the constants worked out beforehand: there is then next to nothing to compile."""

    support = constraints.corr_cholesky
    pytree_data_fields = ("concentration", "powers", "log_normaliser")

    def __init__(self, dimension: int, concentration: float) -> None:
        later = np.arange(dimension - 2, -1, -1)
        shapes = concentration + later / 2
        # Row i of the factor is a point on a half sphere in i + 1 dimensions, weighted by a power of its last entry.
        whole = math.lgamma(concentration + (dimension - 1) / 2)
        volumes = [i / 2 * math.log(math.pi) + math.lgamma(shape) - whole for i, shape in enumerate(shapes, 1)]
        self.concentration, self.log_normaliser = np.float64(concentration), np.float64(sum(volumes))
        self.powers = 2 * shapes - 2
        super().__init__(event_shape=(dimension, dimension))

    def log_prob(self, value: Any) -> Array:
        diagonal = jnp.where(np.eye(self.event_shape[0], dtype=bool), value, 0).sum(-1)
        return (jnp.log(diagonal[..., 1:]) * self.powers).sum(-1) - self.log_normaliser

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return LKJCholesky(self.event_shape[0], self.concentration).sample(key, sample_shape)

    def __repr__(self) -> str:
        return f"LKJ(dimension={self.event_shape[0]}, concentration={show(self.concentration)})"
