"""The commonest of NumPyro's priors, with their constants worked out beforehand.

They then compile to a few operations, and all those for a scale share one program.
"""

import math
from typing import Annotated, Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Beta, Exponential, Gamma, HalfNormal, InverseGamma

from jaxcar.arrays import Floats
from jaxcar.priors.defaults import Positive, Prior, UnitUniform
from jaxcar.runtime.pytree import pytree


@pytree
class PowerGamma(Positive):
    """The value, raised to `power`, has a gamma distribution."""

    shape: Annotated[Floats, ""]
    rate: Annotated[Floats, ""]
    power: Annotated[Floats, ""]
    constant: Annotated[Floats, ""]

    @classmethod
    def of(cls, shape: float, rate: float, power: float) -> "PowerGamma":
        constant = shape * math.log(rate) - math.lgamma(shape) + math.log(abs(power))
        return cls(*(np.array(each, float) for each in (shape, rate, power, constant)))

    def log_prob(self, value: Any) -> Array:
        log = jnp.log(value)
        return self.constant + (self.shape * self.power - 1) * log - self.rate * jnp.exp(self.power * log)


@pytree
class _Beta(UnitUniform):
    first: Annotated[Floats, ""]
    second: Annotated[Floats, ""]
    constant: Annotated[Floats, ""]

    def log_prob(self, value: Any) -> Array:
        return self.constant + (self.first - 1) * jnp.log(value) + (self.second - 1) * jnp.log1p(-value)


def closed_form(distribution: Any) -> Prior | None:
    """None for any other distribution, such as a subclass of these, and for arguments out of range."""
    kind = type(distribution)
    if kind not in (Beta, Exponential, Gamma, HalfNormal, InverseGamma):
        return None
    given = {name: float(getattr(distribution, name)) for name in distribution.arg_constraints}
    if not all(1e-150 < value < 1e150 for value in given.values()):
        return None
    if kind is Beta:
        first, second = given["concentration1"], given["concentration0"]
        constant = math.lgamma(first + second) - math.lgamma(first) - math.lgamma(second)
        return _Beta(*map(np.array, (first, second, constant)))
    if kind is HalfNormal:
        return PowerGamma.of(0.5, 0.5 / given["scale"] ** 2, 2)
    return PowerGamma.of(given.get("concentration", 1.0), given["rate"], -1 if kind is InverseGamma else 1)
