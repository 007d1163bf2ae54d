"""The proper conditional autoregression (Besag, 1974)."""

import dataclasses
from typing import Annotated

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcar.arrays import Floats, Integers
from jaxcar.distributions.base import per_graph
from jaxcar.distributions.log_determinant import SignedTable, autoregression_table
from jaxcar.distributions.precision import Parameters, ProperPrecision, padded_graph
from jaxcar.graph import Graph
from jaxcar.graph.laplacian import laplacian
from jaxcar.runtime.pytree import pytree
from jaxcar.sparse.operators import dot, squared_differences
from jaxcar.sparse.padding import extended


@pytree
class CARPrecision(ProperPrecision):
    """D - rho W, with 1 for an island."""

    rows: Annotated[Integers, "entries"]
    cols: Annotated[Integers, "entries"]
    groups: Annotated[Integers, "size"]
    weight: Annotated[Floats, "edges"]
    degree: Annotated[Floats, "size"]
    island: Annotated[Floats, "size"]
    log_degrees: Annotated[Floats, ""]
    table: SignedTable

    def padded(self, size: int) -> "CARPrecision":
        room, pattern = padded_graph(self, size)
        degree, island = extended(self.degree, size), extended(self.island, size, 1)
        return dataclasses.replace(self, weight=extended(self.weight, room), degree=degree, island=island, **pattern)

    def values(self, parameters: Parameters) -> Array:
        return jnp.concatenate([-parameters["rho"] * self.weight, self.degree + self.island])

    def log_det(self, parameters: Parameters) -> Array:
        return self.table(parameters["rho"]) + self.log_degrees

    def row_sums(self, rho: Array, complement: Array) -> Array:
        return complement * self.degree + self.island

    def quadratic(self, vector: Array, parameters: Parameters) -> Array:
        rho, edges = parameters["rho"], slice(-self.size)
        differences = squared_differences(self.rows[edges], self.cols[edges], self.weight, vector)
        return differences * rho + dot(vector**2, self.degree) * (1 - rho) + dot(vector**2, self.island)


@per_graph
def car_precision(graph: Graph) -> CARPrecision:
    matrix = laplacian(graph)
    return CARPrecision(
        rows=matrix.rows,
        cols=matrix.cols,
        groups=np.full(graph.n, -1, np.int32),
        weight=matrix.weight,
        degree=matrix.degree,
        island=matrix.island.astype(float),
        log_degrees=np.log(matrix.degree + matrix.island).sum(),
        table=autoregression_table(graph),
    )
