"""The simultaneous autoregression (Whittle, 1954)."""

from typing import Annotated

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxcar.arrays import Floats, Integers
from jaxcar.distributions.autoregression import row_standardised, sar_polynomial
from jaxcar.distributions.base import per_graph, per_node
from jaxcar.distributions.log_determinant import SignedTable, autoregression_table
from jaxcar.distributions.precision import Parameters, ProperPrecision
from jaxcar.graph import Graph
from jaxcar.runtime.memory import require_memory
from jaxcar.runtime.pytree import pytree
from jaxcar.sparse.operators import multiply
from jaxcar.sparse.padding import EDGES_PER_AREA, extended, room_for

_BYTES_PER_ENTRY = 64


@pytree
class SARPrecision(ProperPrecision):
    """(I - rho W)'(I - rho W), with W row-standardised."""

    rows: Annotated[Integers, "entries"]
    cols: Annotated[Integers, "entries"]
    groups: Annotated[Integers, "size"]
    powers: Annotated[Floats, "3 entries"]
    """The coefficients of 1, rho and rho^2."""
    source: Annotated[Integers, "links"]
    target: Annotated[Integers, "links"]
    weight: Annotated[Floats, "links"]
    linked: Annotated[Floats, "size"]
    """The row sums of W: 1, or 0 for an area that names no neighbour."""
    table: SignedTable

    def padded(self, size: int) -> "SARPrecision":
        added = np.arange(self.size, size)
        # The square also links the neighbours of neighbours, which are about three times as many.
        entries = room_for(self.entry_count + len(added), 4 * EDGES_PER_AREA * size)
        links = room_for(len(self.weight), 2 * EDGES_PER_AREA * size)
        powers = extended(self.powers.T, entries).T.copy()
        powers[0, self.entry_count :][: len(added)] = 1
        return SARPrecision(
            rows=extended(self.rows, entries, added),
            cols=extended(self.cols, entries, added),
            groups=extended(self.groups, size, -1),
            powers=powers,
            source=extended(self.source, links, added),
            target=extended(self.target, links, added),
            weight=extended(self.weight, links),
            linked=extended(self.linked, size),
            table=self.table,
        )

    def values(self, parameters: Parameters) -> Array:
        rho, powers = parameters["rho"], jnp.asarray(self.powers)
        return powers[0] + rho * (powers[1] + rho * powers[2])

    def log_det(self, parameters: Parameters) -> Array:
        return 2 * self.table(parameters["rho"])

    def row_sums(self, rho: Array, complement: Array) -> Array:
        residual = jnp.where(self.linked > 0, complement, 1)
        return residual - rho * multiply(self.target, self.source, self.weight, residual)

    def quadratic(self, vector: Array, parameters: Parameters) -> Array:
        averages = multiply(self.source, self.target, self.weight, vector)
        return ((vector - averages * per_node(parameters["rho"])) ** 2).sum(-1)


@per_graph
def sar_precision(graph: Graph) -> SARPrecision:
    weights = row_standardised(sp.csr_array(graph.to_sparse()))
    counts = np.diff(weights.indptr).astype(float)
    require_memory(
        _BYTES_PER_ENTRY * min((counts**2).sum(), graph.n**2),
        "A SAR precision matrix on this graph",
        f"It links all the neighbours of an area to one another, and one area has {counts.max():.0f}: use fewer.",
    )
    square, links = sar_polynomial(weights), weights.tocoo()
    return SARPrecision(
        rows=square.rows,
        cols=square.cols,
        groups=np.full(graph.n, -1, np.int32),
        powers=square.coefficients,
        source=links.row.astype(np.int32),
        target=links.col.astype(np.int32),
        weight=links.data,
        linked=(counts > 0).astype(float),
        table=autoregression_table(graph),
    )
