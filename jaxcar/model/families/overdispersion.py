"""The default prior of a dispersion or a concentration, which is infinite where there is no overdispersion."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcar.priors.defaults import Positive
from jaxcar.runtime.pytree import pytree, static

_RATE = -math.log(0.1)


@pytree
class TowardsInfinity(Positive):
    """An exponential prior on 1 / sqrt(value): for a dispersion, that is the rates' coefficient of variation."""

    key: str = static()

    def log_prob(self, value: Any) -> Array:
        return math.log(_RATE / 2) - 1.5 * jnp.log(value) - _RATE / jnp.sqrt(value)

    def __repr__(self) -> str:
        return f"pc_scale(upper=1, probability=0.1) on 1 / sqrt({self.key})"
