"""Products with a sparse matrix held as an edge list: gathers and segment sums, linear in the number of edges.

Vectors lie along the last axis, and any axes before it broadcast.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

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


def dot(left: Any, right: Any) -> Array:
    """Along the last axis. On a CPU it is faster than a sum of products."""
    return jnp.vecdot(left, right, precision="highest")


@jax.jit
def squared_differences(source: Any, target: Any, weight: Any, vector: Any) -> Array:
    """x' (D - W) x. Differences avoid the cancellation that x' D x - x' W x suffers on a smooth field."""
    return _squared_differences(source, target, weight, vector)


@jax.custom_jvp
def _squared_differences(source: Any, target: Any, weight: Any, vector: Any) -> Array:
    differences = gather(vector, source) - gather(vector, target)
    return dot(weight * differences, differences)


@functools.partial(_squared_differences.defjvp, symbolic_zeros=True)
def _squared_differences_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """One pass over the edges gives (D - W) x, and so both the value and the gradient."""
    source, target, weight, vector = primals
    *_, weight_change, vector_change = tangents
    differences = gather(vector, source) - gather(vector, target)
    flows = weight * differences
    product = segment_sum(flows, source, vector.shape[-1]).at[..., target].subtract(flows, **IN_BOUNDS)
    pairs = (2 * product, vector_change), (differences**2, weight_change)
    changes = [dot(slope, change) for slope, change in pairs if not isinstance(change, SymbolicZero)]
    return dot(vector, product), sum(changes[1:], changes[0])
