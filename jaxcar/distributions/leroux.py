"""The conditional autoregression of Leroux, Lei and Breslow (2000), between independence and the intrinsic field."""

from typing import Annotated, Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from jaxcar.arrays import Booleans, Floats, Integers
from jaxcar.distributions.base import per_graph, require_below_one, require_graph
from jaxcar.distributions.log_determinant import Table, leroux_table
from jaxcar.distributions.precision import Parameters, padded_graph
from jaxcar.distributions.proper import ProperField, ProperPrecision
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


class Leroux(ProperField):
    """A field with precision (rho (D - W) + (1 - rho) I) / sigma^2, for 0 <= rho < 1. Nothing sums to zero.

    Args:
        graph: the areas. Values are in the order of `graph.ids`.
        sigma, rho: the scale and the dependence.
        validate_args: as in NumPyro.

    Example:
        numpyro.sample("field", Leroux(graph, 0.5, rho=0.9))
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"sigma": constraints.positive, "rho": constraints.unit_interval}

    def __init__(self, graph: Graph, sigma: Any, rho: Any, *, validate_args: bool | None = None) -> None:
        require_graph(graph, "Leroux")
        require_below_one(rho, "rho", "Leroux", signed=False, at_one="the precision is singular: use ICAR.")
        super().__init__(graph, leroux_precision(graph), sigma, rho, validate_args)
