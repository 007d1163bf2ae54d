"""The conditional autoregression of Leroux, Lei and Breslow (2000), between independence and the intrinsic field."""

from typing import Annotated

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcar.arrays import Booleans, Floats, Integers
from jaxcar.distributions.base import per_graph
from jaxcar.distributions.log_determinant import Table, leroux_table
from jaxcar.distributions.precision import Parameters, ProperPrecision, padded_graph
from jaxcar.graph import Graph
from jaxcar.graph.laplacian import laplacian
from jaxcar.runtime.pytree import pytree
from jaxcar.sparse.operators import dot, squared_differences
from jaxcar.sparse.padding import extended


@pytree
class LerouxPrecision(ProperPrecision):
    """rho (D - W) + (1 - rho) I."""

    rows: Annotated[Integers, "entries"]
    cols: Annotated[Integers, "entries"]
    groups: Annotated[Integers, "size"]
    weight: Annotated[Floats, "edges"]
    degree: Annotated[Floats, "size"]
    table: Table

    def padded(self, size: int) -> "LerouxPrecision":
        room, pattern = padded_graph(self, size)
        weight, degree = extended(self.weight, room), extended(self.degree, size, 1)
        return _PaddedLeroux(
            **pattern, weight=weight, degree=degree, table=self.table, added=np.arange(size) >= self.size
        )

    def values(self, parameters: Parameters) -> Array:
        rho = parameters["rho"]
        return jnp.concatenate([-rho * self.weight, rho * self.degree + (1 - rho)])

    def log_det(self, parameters: Parameters) -> Array:
        return self.table(parameters["rho"], 1 - parameters["rho"])

    def row_sums(self, rho: Array, complement: Array) -> Array:
        return jnp.full(self.size, complement)

    def quadratic(self, vector: Array, parameters: Parameters) -> Array:
        rho, edges = parameters["rho"], slice(-self.size)
        differences = squared_differences(self.rows[edges], self.cols[edges], self.weight, vector)
        return differences * rho + dot(vector, vector) * (1 - rho)


@pytree
class _PaddedLeroux(LerouxPrecision):
    added: Annotated[Booleans, "size"]
    """These have a degree of 1 but no edge, so that their precision is 1 at any rho."""

    def quadratic(self, vector: Array, parameters: Parameters) -> Array:
        return super().quadratic(vector, parameters) + parameters["rho"] * dot(vector * self.added, vector)


@per_graph
def leroux_precision(graph: Graph) -> LerouxPrecision:
    matrix, free = laplacian(graph), np.full(graph.n, -1, np.int32)
    return LerouxPrecision(matrix.rows, matrix.cols, free, matrix.weight, matrix.degree, leroux_table(graph))
