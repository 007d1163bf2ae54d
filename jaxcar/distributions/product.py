"""The Kronecker product of two precisions: a field on every pair of their levels (Knorr-Held, 2000)."""

from typing import Annotated

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcar.arrays import Integers
from jaxcar.distributions.independent import IdentityPrecision
from jaxcar.distributions.precision import Parameters, Precision
from jaxcar.runtime.pytree import pytree, static
from jaxcar.sparse import Constraints
from jaxcar.sparse.operators import multiply_symmetric


@pytree
class ProductPrecision(Precision):
    """A draw from each margin's law in its own direction. Node = first's level * second.size + second's level.

    Only the margins are stored: the product's own pattern is large, and only the direct solver asks for it.
    """

    margins: tuple[Precision, Precision]
    links: tuple[Annotated[Integers, "links"], Annotated[Integers, "links"]]
    """Each margin's entries off the diagonal."""
    rho_names: tuple[str, str] = static()
    """The parameter that each margin takes for its `rho`."""

    @property
    def size(self) -> int:
        return self.margins[0].size * self.margins[1].size

    @property
    def dimension(self) -> int:
        return self.margins[0].dimension * self.margins[1].dimension

    @property
    def reads(self) -> tuple[str, ...]:
        pairs = zip(self.margins, self.rho_names, strict=True)
        return tuple(rho if name == "rho" else name for margin, rho in pairs for name in margin.reads)

    def padded(self, size: int) -> Precision | None:
        independent = all(isinstance(margin, IdentityPrecision) for margin in self.margins)
        return self.margins[0].padded(size) if independent else None

    def margin_parameters(self, margin: int, parameters: Parameters) -> Parameters:
        return {
            name: parameters[self.rho_names[margin] if name == "rho" else name] for name in self.margins[margin].reads
        }

    @property
    def entry_count(self) -> int:
        return self.margins[0].entry_count * self.margins[1].entry_count + len(self.links[0]) * len(self.links[1])

    def _ends(self, first: Integers, second: Integers, crossed: Integers) -> np.ndarray:
        """Two links meet both ways round, so their entries come twice."""
        starts = np.asarray(first, np.int64)[:, None] * self.margins[1].size
        return np.r_[(starts + second).ravel(), (starts[self.links[0]] + crossed[self.links[1]]).ravel()]

    @property
    def rows(self) -> np.ndarray:  # type: ignore[override]
        return self._ends(self.margins[0].rows, self.margins[1].rows, self.margins[1].cols)

    @property
    def cols(self) -> np.ndarray:  # type: ignore[override]
        return self._ends(self.margins[0].cols, self.margins[1].cols, self.margins[1].rows)

    def values(self, parameters: Parameters) -> Array:
        first, second = (each.values(self.margin_parameters(k, parameters)) for k, each in enumerate(self.margins))
        crossed = jnp.outer(first[self.links[0]], second[self.links[1]])
        return jnp.concatenate([jnp.outer(first, second).ravel(), crossed.ravel()])

    def log_det(self, parameters: Parameters) -> Array:
        first, second = (each.log_det(self.margin_parameters(k, parameters)) for k, each in enumerate(self.margins))
        return self.margins[1].dimension * first + self.margins[0].dimension * second

    def quadratic(self, vector: Array, parameters: Parameters) -> Array:
        def times(k: int, array: Array) -> Array:
            margin = self.margins[k]
            return multiply_symmetric(
                margin.rows, margin.cols, margin.values(self.margin_parameters(k, parameters)), array
            )

        field = vector.reshape(*vector.shape[:-1], self.margins[0].size, -1)
        return (times(0, field.mT).mT * times(1, field)).sum((-2, -1))

    def embed(self, coordinates: Array) -> Array:
        first, second = self.margins
        field = second.embed(coordinates.reshape(*coordinates.shape[:-1], first.dimension, -1))
        return first.embed(field.mT).mT.reshape(*coordinates.shape[:-1], -1)

    @property
    def constraints(self) -> Constraints:
        """The first margin's at every level of the second, and the second's wherever those do not imply them."""
        first, second, width = self.margins[0].constraints, self.margins[1].constraints, self.margins[1].size
        across, free = np.arange(width), np.delete(np.arange(self.margins[0].size), first.anchors)[:, None]
        later = first.count * width + np.arange(len(free))[:, None] * second.count

        def joined(of_first: Integers, of_second: Integers) -> np.ndarray:
            return np.r_[(np.asarray(of_first)[:, None] * width + across).ravel(), np.ravel(of_second)].astype(np.int32)

        return Constraints(
            rows=joined(first.rows, later + second.rows),
            nodes=joined(first.nodes, free * width + second.nodes),
            weights=np.r_[np.repeat(first.weights, width), np.tile(second.weights, len(free))],
            anchors=joined(first.anchors, free * width + second.anchors),
        )


def product(first: Precision, second: Precision, rho_names: tuple[str, str] = ("rho", "rho_time")) -> ProductPrecision:
    first_links, second_links = (np.flatnonzero(each.rows != each.cols).astype(np.int32) for each in (first, second))
    return ProductPrecision((first, second), (first_links, second_links), rho_names)
