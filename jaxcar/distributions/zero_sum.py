"""Vectors whose groups each sum to zero: their totals, and an orthonormal map onto them."""

from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcar.arrays import Floats, Integers
from jaxcar.runtime.pytree import pytree
from jaxcar.sparse.operators import gather, segment_sum

_TOLERANCE = 1e-4
"""Wide enough for a field that was centred in float32."""


@pytree
class ZeroSums:
    """Index tables for the groups. Every method works along the last axis, in time linear in its length."""

    labels: Annotated[Integers, "size"]
    """Each node's group. A free node has the label `count`."""
    sizes: Annotated[Floats, "groups"]
    anchors: Annotated[Integers, "groups"]
    """One node of each group, which has no coordinate of its own."""
    kept: Annotated[Integers, "dimension"]
    """All the other nodes."""
    slots: Annotated[Integers, "size"]
    """Where each node stands in `kept` followed by `anchors`."""

    @classmethod
    def of(cls, groups: np.ndarray) -> "ZeroSums | None":
        members = np.flatnonzero(groups >= 0)
        if not len(members):
            return None
        _, first, sizes = np.unique(groups[members], return_index=True, return_counts=True)
        anchors = members[first]
        kept = np.delete(np.arange(len(groups)), anchors)
        return cls(
            labels=np.where(groups >= 0, groups, len(sizes)).astype(np.int32),
            sizes=sizes.astype(float),
            anchors=anchors.astype(np.int32),
            kept=kept.astype(np.int32),
            slots=np.argsort(np.r_[kept, anchors]).astype(np.int32),
        )

    @property
    def count(self) -> int:
        return int(self.sizes.shape[0])

    def totals(self, vector: Array) -> Array:
        if self.count == 1:  # a plain sum is faster and rounds less
            return jnp.where(self.labels == 0, vector, 0).sum(-1, keepdims=True)
        return segment_sum(vector, self.labels, self.count + 1)[..., :-1]

    def at_nodes(self, per_group: Array) -> Array:
        """Each group's value at its nodes, and zero at the free ones."""
        if self.count == 1:
            return jnp.where(self.labels == 0, per_group, 0)
        return gather(jnp.concatenate([per_group, jnp.zeros_like(per_group[..., :1])], -1), self.labels)

    def centre(self, vector: Array) -> Array:
        return vector - self.at_nodes(self.totals(vector) / self.sizes)

    @jax.jit
    def holds(self, vector: Array) -> Array:
        return (jnp.abs(self.totals(vector)) <= _TOLERANCE * (self.totals(jnp.abs(vector)) + self.sizes)).all(-1)

    @jax.jit
    def embed(self, coordinates: Array) -> Array:
        """Put zeros at the anchors, then reflect each group so that its anchor's axis becomes its constant."""
        padding = jnp.zeros((*coordinates.shape[:-1], self.count), coordinates.dtype)
        vector = gather(jnp.concatenate([coordinates, padding], -1), self.slots)
        totals, roots = self.totals(vector), jnp.sqrt(self.sizes)
        return (vector - self.at_nodes(totals / (self.sizes + roots))).at[..., self.anchors].set(-totals / roots)

    @jax.jit
    def coordinates(self, vector: Array) -> Array:
        return gather(vector - self.at_nodes(gather(vector, self.anchors) / (1 + jnp.sqrt(self.sizes))), self.kept)
