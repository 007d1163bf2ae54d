"""The intrinsic conditional autoregression (Besag, York and Mollie, 1991), scaled as by Sorbye and Rue (2014)."""

from typing import Annotated

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcar.arrays import Floats, Integers
from jaxcar.distributions.base import per_graph
from jaxcar.distributions.independent import identity_precision
from jaxcar.distributions.precision import Parameters, Precision, padded_graph
from jaxcar.distributions.zero_sum import ZeroSums
from jaxcar.graph import Graph
from jaxcar.graph.laplacian import Laplacian, laplacian
from jaxcar.runtime.pytree import pytree
from jaxcar.sparse.operators import dot, squared_differences
from jaxcar.sparse.padding import extended


@pytree
class IntrinsicPrecision(Precision):
    """D - W, with 1 for an island. The edges come first, and then the diagonal in order."""

    rows: Annotated[Integers, "entries"]
    cols: Annotated[Integers, "entries"]
    groups: Annotated[Integers, "size"]
    entries: Annotated[Floats, "entries"]
    constant_log_det: Annotated[Floats, ""]
    zero_sums: ZeroSums | None = None

    @classmethod
    def of(cls, matrix: Laplacian, scale: bool) -> "IntrinsicPrecision":
        factors = matrix.scale_factors if scale else np.ones_like(matrix.scale_factors)
        entries = matrix.values * factors[matrix.components[matrix.rows]]
        log_det = np.array(matrix.scaled_log_det(factors), float)
        return cls(matrix.rows, matrix.cols, matrix.groups, entries, log_det, ZeroSums.of(matrix.groups))

    def padded(self, size: int) -> Precision:
        if self.is_diagonal:  # only islands, which a solver may eliminate by their entries' order
            return identity_precision(size)
        (room, pattern), (edges, diagonal) = padded_graph(self, size), np.split(self.entries, [-self.size])
        entries = np.r_[extended(edges, room), extended(diagonal, size, 1)]
        return IntrinsicPrecision(**pattern, entries=entries, constant_log_det=self.constant_log_det)

    def values(self, parameters: Parameters) -> Array:
        return jnp.asarray(self.entries)

    def log_det(self, parameters: Parameters) -> Array:
        return jnp.asarray(self.constant_log_det)

    def quadratic(self, vector: Array, parameters: Parameters) -> Array:
        edges = slice(-self.size)
        differences = squared_differences(self.rows[edges], self.cols[edges], -self.entries[edges], vector)
        return differences + dot(jnp.where(self.groups < 0, vector, 0), vector)


@per_graph
def icar_precision(graph: Graph, scale: bool = True) -> IntrinsicPrecision:
    return IntrinsicPrecision.of(laplacian(graph), scale)
