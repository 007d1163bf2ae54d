"""Priors as the engines see them, and those that a formula has by default. None of these needs NumPyro."""

import math
from typing import Annotated, Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcar.arrays import Floats
from jaxcar.distributions.base import is_concrete
from jaxcar.runtime.pytree import pytree


class Prior:
    """A density, and a bijection onto its support from free coordinates. Here the support is the whole line."""

    @property
    def unbounded(self) -> bool:
        return True

    def log_prob(self, value: Any) -> Array:
        return jnp.zeros(jnp.shape(value))

    def constrain(self, free: Array) -> Array:
        return free

    def unconstrain(self, value: Any) -> Array:
        return jnp.asarray(value)

    def log_jacobian(self, free: Array, value: Array) -> Array:
        return jnp.zeros_like(free)

    def free_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape

    def reported(self, value: Array) -> Array:
        """The scalars that a fit reports."""
        return jnp.ravel(value)


@pytree
class Real(Prior):
    """Flat."""


@pytree
class Positive(Prior):
    """Flat, unless a subclass has a density."""

    @property
    def unbounded(self) -> bool:
        return False

    def constrain(self, free: Array) -> Array:
        return lax.exp(free)

    def unconstrain(self, value: Any) -> Array:
        return lax.log(value)

    def log_jacobian(self, free: Array, value: Array) -> Array:
        return free


@pytree
class UnitUniform(Prior):
    @property
    def unbounded(self) -> bool:
        return False

    def constrain(self, free: Array) -> Array:
        limits = np.finfo(free.dtype)
        return lax.clamp(limits.tiny, lax.logistic(free), 1 - limits.eps)

    def unconstrain(self, value: Any) -> Array:
        return lax.log(value / (1 - value))

    def log_jacobian(self, free: Array, value: Array) -> Array:
        size = lax.abs(free)
        return -size - 2 * lax.log1p(lax.exp(-size))

    def __repr__(self) -> str:
        return "Uniform(low=0, high=1)"


@pytree
class PenalisedScale(Positive):
    """The exponential with P(sigma > upper) = probability."""

    rate: Annotated[Floats, ""]
    upper: Annotated[Floats, ""]
    probability: Annotated[Floats, ""]

    @classmethod
    def of(cls, upper: float, probability: float = 0.01) -> "PenalisedScale":
        return cls(*(np.asarray(each, float) for each in (-math.log(probability) / upper, upper, probability)))

    def log_prob(self, value: Any) -> Array:
        return jnp.log(self.rate) - self.rate * value

    def __repr__(self) -> str:
        return f"pc_scale(upper={show(self.upper)}, probability={show(self.probability)})"


def show(value: Any) -> str:
    return f"{float(value):.3g}" if isinstance(value, int | float) or _is_number(value) else "..."


def _is_number(value: Any) -> bool:
    return getattr(value, "shape", None) == () and hasattr(value, "__float__") and is_concrete(value)


def in_float64(leaf: Any) -> Any:
    return np.asarray(leaf, np.float64) if np.asarray(leaf).dtype.kind in "iuf" else leaf
