"""Products with a sparse matrix held as an edge list: gathers and segment sums, linear in the number of edges.

Vectors lie along the last axis, and any axes before it broadcast.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcar.sparse.tiles import IN_BOUNDS


def gather(vector: Any, positions: Any) -> Array:
    return jnp.asarray(vector).at[..., positions].get(**IN_BOUNDS)


def segment_sum(terms: Array, segments: Any, count: int) -> Array:
    """The total of the terms in each of `count` segments: the transpose of `gather`."""
    batch = terms.shape[: terms.ndim - jnp.ndim(segments)]
    return jnp.zeros((*batch, count), terms.dtype).at[..., segments].add(terms, **IN_BOUNDS)


@jax.jit
def multiply(rows: Any, cols: Any, values: Any, vector: Any) -> Array:
    """A x, for the square matrix with these entries."""
    return segment_sum(values * gather(vector, cols), rows, vector.shape[-1])


@jax.jit
def multiply_symmetric(rows: Any, cols: Any, values: Any, vector: Any) -> Array:
    """A x, for the symmetric matrix with these entries in one triangle and on the diagonal."""
    return multiply(rows, cols, values, vector) + multiply(cols, rows, jnp.where(rows == cols, 0, values), vector)


@jax.jit
def squared_differences(source: Any, target: Any, weight: Any, vector: Any) -> Array:
    """x' (D - W) x. Summing squares avoids the cancellation that x' D x - x' W x suffers on a smooth field."""
    return (weight * (gather(vector, source) - gather(vector, target)) ** 2).sum(-1)
