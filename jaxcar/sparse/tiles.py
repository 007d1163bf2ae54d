"""Operations on chunks of tiles. A chunk of one is sliced and multiplied in place; a wider one is gathered."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata

from jaxcar.arrays import Integers
from jaxcar.sparse.plan import Work

Loops = Callable[..., Array]
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_PIVOTS_IN_KERNEL = 4


def native(loops: Loops) -> Loops:
    """Have XLA's CPU compiler make one native function of a nest of loops.

    Otherwise it dispatches each operation of each iteration, which costs several times the arithmetic on a tile.
    JAX 0.10 aborts on a native function with an unused argument, and a barrier keeps it from absorbing a constant one.
    """

    def call(*arguments: Any) -> Array:
        if jax.__version_info__ < (0, 12):
            arguments = jax.tree.map(lax.optimization_barrier, arguments)
        return set_xla_metadata(jax.jit(loops)(*arguments), xla_cpu_small_call="true", inlineable="false")

    def forward_derivative(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        return jax.jvp(functools.partial(loops, primals[0]), primals[1:], tangents[1:])

    # Batching would turn the slices into scatters, which a native function cannot hold.
    one_by_one = jax.custom_jvp(sequential_vmap(jax.jit(call)))
    one_by_one.defjvp(forward_derivative)
    return one_by_one


def kernel(*reads: str) -> Callable[[Loops], Loops]:
    """Loops that are native on a CPU. Name exactly the tables that they read."""
    unused: dict[str, Any] = dict.fromkeys({"stages", "pivots", "couplings", "updates", "used"} - set(reads))

    def decorate(loops: Loops) -> Loops:
        compiled = native(loops)

        @functools.wraps(loops)
        def run(work: Work, *arrays: Array) -> Array:
            return (loops if work.batched else compiled)(dataclasses.replace(work, **unused), *arrays)

        return run

    return decorate


def entry(table: Integers, index: Array) -> Array:
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def window(array: Array, start: Array, length: int) -> Array:
    return lax.dynamic_slice_in_dim(array, start, length, allow_negative_indices=False)


def set_window(array: Array, start: Array, values: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(array, values, start, 0, allow_negative_indices=False)


def take(array: Array, chunk: Array) -> Array:
    return window(array, chunk.reshape(()), 1) if chunk.size == 1 else array.at[chunk].get(**IN_BOUNDS)


def put(array: Array, chunk: Array, values: Array) -> Array:
    return set_window(array, chunk.reshape(()), values) if chunk.size == 1 else array.at[chunk].set(values, **IN_BOUNDS)


def add(array: Array, chunk: Array, values: Array) -> Array:
    """No tile may be named twice."""
    return put(array, chunk, take(array, chunk) + values)


def product(left: Array, right: Array) -> Array:
    """The matrix product of each pair of tiles."""
    if len(left) > 1:
        return jnp.matmul(left, right, precision="highest")
    # A sum of products is fused and vectorised; a library call would cost more than the product.
    return (left[:, :, :, None] * right[:, None]).sum(2)


def apply(tiles: Array, vectors: Array) -> Array:
    """Each tile times its columns."""
    if vectors.shape[2] == 1:
        return (tiles * vectors.mT).sum(2, keepdims=True)
    # Written out, the sum leaves the columns to the innermost loop.
    return functools.reduce(jnp.add, (tiles[:, :, k, None] * vectors[:, None, k] for k in range(tiles.shape[2])))


def inverse_root(tiles: Array, signs: Array) -> Array:
    """The inverse of the lower triangular L in L diag(signs) L' = tile. A pivot of the wrong sign gives NaN."""
    width = tiles.shape[-1]
    position = jnp.arange(width)[:, None]
    rows = jnp.concatenate([tiles, jnp.broadcast_to(jnp.eye(width, dtype=tiles.dtype), tiles.shape)], 2)
    if len(tiles) > 1:
        for first in range(0, width, _PIVOTS_IN_KERNEL):
            rows = _eliminate_several(lax.optimization_barrier(rows), range(first, first + _PIVOTS_IN_KERNEL))
        rows = lax.optimization_barrier(rows)
        return rows[:, :, width:] / jnp.sqrt(signs * jnp.diagonal(rows, axis1=1, axis2=2))[:, :, None]

    def eliminate(k: Array, rows: Array) -> Array:
        sign = lax.dynamic_slice_in_dim(signs, k, 1, 1, allow_negative_indices=False)[:, :, None]
        row = lax.dynamic_slice_in_dim(rows, k, 1, 1, allow_negative_indices=False)
        pivot = lax.dynamic_slice_in_dim(row, k, 1, 2, allow_negative_indices=False)
        row = row / jnp.sqrt(sign * pivot)
        multiples = jnp.where(position > k, sign * row[:, :, :width].mT, 0)
        return jnp.where(position == k, row, rows - multiples * row)

    return lax.fori_loop(0, width, eliminate, rows)[:, :, width:]


def _eliminate_several(rows: Array, pivots: range) -> Array:
    """Gaussian elimination in one GPU kernel: each entry works out for itself all that it needs of the pivots' rows."""
    width = rows.shape[1]
    across = {k: rows[:, k, None, :] for k in pivots}
    down = {k: rows[:, k, :width, None] for k in pivots}
    corner = {(k, j): rows[:, k, j, None, None] for k in pivots for j in range(k, pivots.stop)}
    for k in pivots:
        # Without the mask, XLA would give each division a small kernel of its own.
        live = (np.arange(width)[:, None] > k) & (np.arange(2 * width) >= k)
        reciprocal = live / jnp.where(live, corner[k, k], 1)
        rows -= down[k] * reciprocal * across[k]
        for j in range(k + 1, pivots.stop):
            multiple = corner[k, j] * reciprocal
            across[j], down[j] = across[j] - multiple * across[k], down[j] - multiple * down[k]
            for later in range(j, pivots.stop):
                corner[j, later] -= multiple * corner[k, later]
    return rows
