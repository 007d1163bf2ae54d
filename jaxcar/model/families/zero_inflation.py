"""A structural zero with probability `zero_probability`, and otherwise a count (Lambert, 1992)."""

from typing import TYPE_CHECKING, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcar.arrays import Booleans
from jaxcar.distributions.precision import Parameters
from jaxcar.model.parameters import Parameter
from jaxcar.priors.defaults import UnitUniform

if TYPE_CHECKING:
    from jaxcar.model.families.poisson import Poisson as Counts
else:
    Counts = object


class ZeroInflation(Counts):
    """It goes before a family of counts among a class's bases. The risk stays that of the counts."""

    log_concave: ClassVar[bool] = False
    proportional: ClassVar[bool] = False

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return (*super().parameter_names, "zero_probability")

    def parameters(self, typical_scale: float) -> tuple[Parameter, ...]:
        typical = max(float(self._may_be_zero().sum() / self.observed.sum()) / 2, 0.02)
        return (*super().parameters(typical_scale), Parameter("zero_probability", UnitUniform, typical, (0.0, 1.0)))

    def _may_be_zero(self) -> Booleans:
        return self.observed & (self.response == 0) & (self.least == 0)

    def log_kernel(self, eta: Array, parameters: Parameters) -> Array:
        # Where a count may be zero, the counts' kernel is their whole log probability.
        kernel, zero = super().log_kernel(eta, parameters), parameters["zero_probability"]
        return jnp.where(self._may_be_zero(), jnp.logaddexp(jnp.log(zero), jnp.log1p(-zero) + kernel), kernel)

    def log_constant(self, parameters: Parameters) -> Array:
        counted = jnp.where(self.observed & ~self._may_be_zero(), jnp.log1p(-parameters["zero_probability"]), 0)
        return super().log_constant(parameters) + counted

    def mean(self, eta: np.ndarray, parameters: Parameters) -> np.ndarray:
        return (1 - parameters["zero_probability"]) * super().mean(eta, parameters)

    def variance(self, eta: np.ndarray, parameters: Parameters) -> np.ndarray:
        zero = parameters["zero_probability"]
        return (1 - zero) * (super().variance(eta, parameters) + zero * super().mean(eta, parameters) ** 2)

    def cdf(self, values: np.ndarray, eta: np.ndarray, parameters: Parameters) -> np.ndarray:
        zero = parameters["zero_probability"]
        return zero * (values >= 0) + (1 - zero) * super().cdf(values, eta, parameters)

    def sample(self, generator: np.random.Generator, eta: np.ndarray, parameters: Parameters) -> np.ndarray:
        counts = super().sample(generator, eta, parameters)
        return counts * (generator.random(counts.shape) >= parameters["zero_probability"])
