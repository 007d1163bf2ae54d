"""A Gaussian response with mean eta and standard deviation sigma."""

import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcar.distributions.precision import Parameters
from jaxcar.errors import InputError
from jaxcar.model.families.base import Family
from jaxcar.model.parameters import Parameter, scale
from jaxcar.runtime.pytree import pytree


@pytree
class Gaussian(Family):
    name: ClassVar[str] = "gaussian"
    parameter_names: ClassVar[tuple[str, ...]] = ("sigma",)
    scale_bound: ClassVar[float] = 3.0

    response: Any
    observed: Any
    censored: Any
    span: Any
    """The range of the responses."""

    @classmethod
    def of(cls, response: Any, size: Any = None, limits: Any = None) -> Self:
        response = np.asarray(response, float)
        observed = ~np.isnan(response)
        span = np.asarray(np.ptp(response[observed]))
        return cls(np.where(observed, response, 0.0), observed, np.zeros_like(observed), span)

    def unit(self) -> float:
        return float(self.response[self.observed].std(ddof=1))

    def typical_scale(self, residual_sd: float) -> float:
        if residual_sd <= 1e-14 * np.abs(self.response).max():
            raise InputError(
                "The covariates give the response exactly, so no noise is left for sigma. "
                "Check the formula for a covariate that is computed from the response, or use more rows."
            )
        return 0.7 * residual_sd

    def parameters(self, typical_scale: float) -> tuple[Parameter, ...]:
        return (scale("sigma", self.scale_bound * self.unit(), typical_scale),)

    def log_kernel(self, eta: Array, parameters: Parameters) -> Array:
        return jnp.where(self.observed, eta - self.response, 0) ** 2 * (-0.5 / parameters["sigma"] ** 2)

    def log_constant(self, parameters: Parameters) -> Array:
        return jnp.where(self.observed, -jnp.log(parameters["sigma"]) - math.log(2 * math.pi) / 2, 0)

    def initial_eta(self) -> np.ndarray:
        return np.where(self.observed, self.response, self.response[self.observed].mean())

    def max_step(self) -> float:
        # The expansion is exact at any distance. The engines also take this as a length in the units of eta.
        return self.span

    @staticmethod
    def inverse_link(eta: Any) -> Any:
        return eta

    @staticmethod
    def link(risk: np.ndarray) -> np.ndarray:
        return risk

    def size(self) -> np.ndarray:
        return np.ones(len(self.response))

    def sample(self, generator: np.random.Generator, eta: np.ndarray, parameters: Parameters) -> np.ndarray:
        return generator.normal(eta, parameters["sigma"])
