"""Independent effects."""

from typing import Annotated

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcar.arrays import Integers
from jaxcar.distributions.precision import Parameters, Precision
from jaxcar.runtime.pytree import pytree


@pytree
class IdentityPrecision(Precision):
    rows: Annotated[Integers, "size"]
    cols: Annotated[Integers, "size"]
    groups: Annotated[Integers, "size"]

    def padded(self, size: int) -> "IdentityPrecision":
        return identity_precision(size)

    def values(self, parameters: Parameters) -> Array:
        return jnp.ones(self.size)

    def log_det(self, parameters: Parameters) -> Array:
        return jnp.zeros(())

    def quadratic(self, vector: Array, parameters: Parameters) -> Array:
        return (vector**2).sum(-1)


def identity_precision(size: int) -> IdentityPrecision:
    nodes = np.arange(size, dtype=np.int32)
    return IdentityPrecision(nodes, nodes, np.full(size, -1, np.int32))
