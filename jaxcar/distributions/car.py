"""The proper conditional autoregression (Besag, 1974)."""

import dataclasses
from typing import Annotated, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcar.arrays import Floats, Integers
from jaxcar.distributions.base import per_graph, require_below_one, require_graph
from jaxcar.distributions.log_determinant import SignedTable, autoregression_table
from jaxcar.distributions.precision import Parameters, padded_graph
from jaxcar.distributions.proper import ProperField, ProperPrecision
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


class CAR(ProperField):
    """A field with precision (D - rho W) / sigma^2, for -1 < rho < 1. An island has variance sigma^2.

    Args:
        graph: the areas. Values are in the order of `graph.ids`.
        sigma, rho: the scale and the dependence.
        validate_args: as in NumPyro.

    Example:
        numpyro.sample("field", CAR(graph, 0.5, rho=0.9))
    """

    def __init__(self, graph: Graph, sigma: Any, rho: Any, *, validate_args: bool | None = None) -> None:
        require_graph(graph, "CAR")
        require_below_one(rho, "rho", "CAR", signed=True, at_one="the precision is singular: use ICAR.")
        super().__init__(graph, car_precision(graph), sigma, rho, validate_args)
