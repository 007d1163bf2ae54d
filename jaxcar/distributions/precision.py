"""The one description of a Gaussian field that the distributions and both engines share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from jax import Array

from jaxcar.arrays import Integers
from jaxcar.distributions.zero_sum import ZeroSums
from jaxcar.sparse import Constraints
from jaxcar.sparse.operators import multiply_symmetric
from jaxcar.sparse.padding import EDGES_PER_AREA, extended, room_for

Parameters = Mapping[str, Any]


class Precision(ABC):
    """A sparse precision matrix Q at unit scale, whose pattern does not depend on its parameters.

    Subclasses are pytrees whose leaves are NumPy arrays outside `jit`. Entries are listed for one triangle and the
    diagonal; repeated entries add up. The field obeys `constraints`. Those are by default that each group sums to
    zero; a subclass with others overrides `constraints`, `dimension` and `embed`.
    """

    rows: Annotated[Integers, "entries"]
    cols: Annotated[Integers, "entries"]
    groups: Annotated[Integers, "size"]
    """Each node's sum-to-zero group, counted from 0, or -1 for a free node. A group has two nodes or more."""
    zero_sums: ZeroSums | None = None
    """`ZeroSums.of(groups)`, kept as a field by a subclass that has groups: it cannot be worked out inside `jit`."""

    @property
    def reads(self) -> tuple[str, ...]:
        """The names of the parameters that Q depends on."""
        return ()

    @property
    def constraints(self) -> Constraints:
        """Outside `jit` only."""
        return Constraints.of_groups(self.groups)

    @property
    def dimension(self) -> int:
        """The dimension of the subspace that the constraints allow."""
        return self.size - (self.zero_sums.count if self.zero_sums else 0)

    def embed(self, coordinates: Annotated[Array, "... dimension"]) -> Annotated[Array, "... size"]:
        """An orthonormal map onto that subspace."""
        return self.zero_sums.embed(coordinates) if self.zero_sums else coordinates

    @property
    def entry_count(self) -> int:
        return len(self.rows)

    @property
    def is_diagonal(self) -> bool:
        """Whether the nodes are independent, and their entries listed in order. Outside `jit` only."""
        if self.dimension < self.size or self.entry_count != self.size:
            return False
        return np.array_equal(self.rows, np.arange(self.size)) and np.array_equal(self.cols, self.rows)

    @property
    def size(self) -> int:
        return int(self.groups.shape[0])

    def padded(self, size: int) -> "Precision | None":
        """With standard normal nodes added, in arrays whose shapes follow from `size`. None if it cannot grow.

        The real entries keep their order, and the others lie on added nodes. It serves the solvers, and has no `embed`.
        """
        return None

    @abstractmethod
    def values(self, parameters: Parameters) -> Array:
        """The entries at `rows` and `cols`. It reads the parameters it needs, such as `rho`, and ignores the rest."""

    @abstractmethod
    def log_det(self, parameters: Parameters) -> Array:
        """The log-determinant of Q in an orthonormal basis of the subspace that the constraints allow."""

    def quadratic(self, vector: Array, parameters: Parameters) -> Array:
        """x' Q x along the last axis. This and `log_det` broadcast over any axes that the parameters have."""
        return (vector * multiply_symmetric(self.rows, self.cols, self.values(parameters), vector)).sum(-1)


class ProperPrecision(Precision):
    @property
    def reads(self) -> tuple[str, ...]:
        return ("rho",)

    @abstractmethod
    def row_sums(self, rho: Array, complement: Array) -> Array:
        """Q times a vector of ones, free of cancellation, given 1 - rho."""


def padded_graph(precision: Precision, size: int) -> tuple[int, dict[str, Any]]:
    """The room for edges, and the padded pattern, of a precision that lists its edges and then its diagonal."""
    edges, added = precision.entry_count - precision.size, np.arange(precision.size, size)
    room, diagonal = room_for(edges, EDGES_PER_AREA * size), np.arange(size, dtype=np.int32)
    rows, cols = (np.r_[extended(ends[:edges], room, added), diagonal] for ends in (precision.rows, precision.cols))
    return room, {"rows": rows, "cols": cols, "groups": extended(precision.groups, size, -1)}
