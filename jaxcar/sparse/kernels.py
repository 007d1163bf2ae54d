"""The loops of the tiled Cholesky factorisation, without derivative rules.

The factor is kept as one array of tiles. With the matrix written (I - M)' L S L' (I - M), where L is block diagonal
and S holds the signs, the diagonal tiles hold the inverse of L and the others hold M.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap

from jaxcar.arrays import Integers
from jaxcar.sparse import panels
from jaxcar.sparse.plan import Plan, Work
from jaxcar.sparse.tiles import (
    IN_BOUNDS,
    add,
    apply,
    entry,
    inverse_root,
    kernel,
    product,
    put,
    set_window,
    take,
    window,
)

Step = Callable[[Array, Array], Array]
_PIVOTS, _COUPLINGS, _UPDATES = range(3)


def assemble(plan: Plan, values: Array) -> Array:
    """The upper triangle of the matrix with its pins and multipliers, in tiles."""
    entries = jnp.zeros(plan.tile_count * plan.width**2, values.dtype)
    entries = entries.at[plan.constant_slots].set(plan.constants.astype(values.dtype), **IN_BOUNDS)
    entries = entries.at[plan.slots].add(values, **IN_BOUNDS)
    if pins := plan.pins:
        diagonal = jnp.zeros(pins.slots.shape[1], values.dtype).at[pins.owners].add(values[pins.entries])
        stiffness = jnp.where(diagonal > 0, diagonal, 1)
        entries = entries.at[pins.slots].add(jnp.stack([stiffness, jnp.sqrt(stiffness)]), **IN_BOUNDS)
    return entries.reshape(-1, plan.width, plan.width)


def factorise(plan: Plan, values: Array) -> Array:
    signs = jnp.asarray(plan.signs, values.dtype)
    tiles = _eliminate(plan.work, assemble(plan, values), signs)
    return panels.eliminate(plan.panels, tiles, signs) if plan.panels else tiles


def _run_stage(work: Work, stage: Array, kind: int, step: Step, state: Array) -> Array:
    if work.batched:
        return step(stage, state)
    return lax.fori_loop(entry(work.stages, stage)[kind], entry(work.stages, stage + 1)[kind], step, state)


def _add(work: Work, array: Array, chunk: Array, values: Array) -> Array:
    if not work.batched:
        return add(array, chunk, values)
    # Padding is dropped: on a GPU, additions to the one spare tile would wait for each other.
    chunk = jnp.where(chunk == work.diagonal - 1, len(array), chunk)
    return array.at[chunk].add(values, mode="drop", wrap_negative_indices=False)


_scattered_in_batches = custom_vmap(set_window)
_set_wide_window = jax.custom_jvp(_scattered_in_batches)
_set_wide_window.defjvp(lambda primals, tangents: jax.jvp(set_window, primals, tangents))


@_scattered_in_batches.def_vmap
def _scatter_windows(size: int, batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
    """A batch of slices would cost a GPU more kernels, which check their bounds."""

    def scatter(tiles: Array, start: Array, values: Array) -> Array:
        return put(tiles, start + jnp.arange(len(values)), values)

    return jax.vmap(scatter, tuple(0 if each else None for each in batched), axis_size=size)(*arguments), True


def _set_window(work: Work, tiles: Array, start: Array, values: Array) -> Array:
    return (_set_wide_window if work.batched else set_window)(tiles, start, values)


def _coupling(work: Work, tiles: Array, chunk: Array) -> tuple[Array, Array, Array, Array]:
    """A chunk of tiles off the diagonal: where it is stored, the tiles, their rows and their columns."""
    length = work.couplings.shape[2]
    start = work.diagonal + chunk * length
    row, col = entry(work.couplings, chunk)
    return start, window(tiles, start, length), row, col


@kernel("stages", "pivots", "couplings", "updates")
def _eliminate(work: Work, tiles: Array, signs: Array) -> Array:
    def pivot(chunk: Array, tiles: Array) -> Array:
        at = entry(work.pivots, chunk)
        return put(tiles, at, inverse_root(take(tiles, at), take(signs, at)))

    def scale(chunk: Array, tiles: Array) -> Array:
        start, block, row, _ = _coupling(work, tiles, chunk)
        return _set_window(work, tiles, start, product(take(tiles, row), block))

    def update(chunk: Array, tiles: Array) -> Array:
        target, left, right, row = entry(work.updates, chunk)
        signed = -take(signs, row)[:, :, None] * take(tiles, left)
        return _add(work, tiles, target, product(signed.mT, take(tiles, right)))

    def finish(chunk: Array, tiles: Array) -> Array:
        start, block, row, _ = _coupling(work, tiles, chunk)
        return _set_window(work, tiles, start, product((-take(signs, row)[:, :, None] * take(tiles, row)).mT, block))

    def stage(index: Array, tiles: Array) -> Array:
        for kind, step in ((_PIVOTS, pivot), (_COUPLINGS, scale), (_UPDATES, update), (_COUPLINGS, finish)):
            tiles = _run_stage(work, index, kind, step, tiles)
        return tiles

    return lax.fori_loop(0, len(work.stages) - 1, stage, tiles)


def to_tiles(occupants: Integers, columns: Array) -> Array:
    """From shape (nodes, columns) to (diagonal tiles, width, columns)."""
    found = columns.at[jnp.minimum(occupants, len(columns) - 1)].get(**IN_BOUNDS)
    return jnp.where(occupants[:, :, None] < len(columns), found, 0)


def to_nodes(places: Integers, tiled: Array) -> Array:
    return tiled.reshape(-1, tiled.shape[2]).at[places].get(unique_indices=True, **IN_BOUNDS)


def _coupling_count(work: Work) -> Integers | int:
    return len(work.couplings) if work.used is None else work.used


def _sweep(work: Work, step: Step, vectors: Array) -> Array:
    # On a GPU a step is two kernels, and counting it is a third.
    return lax.fori_loop(0, _coupling_count(work), step, vectors, unroll=2 if work.batched else None)


@kernel("couplings", "used")
def sweep_forward(work: Work, tiles: Array, vectors: Array) -> Array:
    """Solve (I - M)' y = vectors, of shape (diagonal tiles, width, columns)."""

    def step(chunk: Array, vectors: Array) -> Array:
        _, block, row, col = _coupling(work, tiles, chunk)
        return _add(work, vectors, col, apply(block.mT, take(vectors, row)))

    return _sweep(work, step, vectors)


@kernel("couplings", "used")
def sweep_backward(work: Work, tiles: Array, vectors: Array) -> Array:
    """Solve (I - M) x = vectors."""

    def step(done: Array, vectors: Array) -> Array:
        _, block, row, col = _coupling(work, tiles, _coupling_count(work) - 1 - done)
        return _add(work, vectors, row, apply(block, take(vectors, col)))

    return _sweep(work, step, vectors)


def solve(plan: Plan, tiles: Array, columns: Array) -> Array:
    # In a batch of factors, a CPU finishes one before it starts the next, so that the columns stay in its cache.
    return (_solve if plan.work.batched else sequential_vmap(_solve))(plan, tiles, columns)


def _solve(plan: Plan, tiles: Array, columns: Array) -> Array:
    roots = tiles[: len(plan.signs)]
    half = apply(roots, sweep_forward(plan.work, tiles, to_tiles(plan.occupants, columns))) * plan.signs[:, :, None]
    return to_nodes(plan.places, sweep_backward(plan.work, tiles, apply(roots.mT, half)))


def sweep_inverse(plan: Plan, tiles: Array, seed: Array) -> Array:
    """The recurrence of Takahashi, Fagan and Chen (1973), which is also the adjoint of the factorisation.

    Diagonal tiles, in the seed and the result, hold half their value, so that one pair of products serves each update.
    """
    if plan.panels:
        seed = panels.invert(plan.panels, tiles, seed)
    return _invert(plan.work, tiles, seed)


@kernel("stages", "couplings", "updates")
def _invert(work: Work, tiles: Array, seed: Array) -> Array:
    # One write to a loop: with two, XLA copies the whole array in each iteration.
    def update_right(chunk: Array, inverse: Array) -> Array:
        target, left, right, _ = entry(work.updates, chunk)
        return _add(work, inverse, right, product(take(tiles, left), take(inverse, target)))

    def update_left(chunk: Array, inverse: Array) -> Array:
        target, left, right, _ = entry(work.updates, chunk)
        return _add(work, inverse, left, product(take(tiles, right), take(inverse, target).mT))

    def diagonal(chunk: Array, inverse: Array) -> Array:
        start, block, row, _ = _coupling(work, tiles, chunk)
        return _add(work, inverse, row, product(window(inverse, start, len(block)), block.mT) / 2)

    def stage(done: Array, inverse: Array) -> Array:
        for kind, step in ((_UPDATES, update_right), (_UPDATES, update_left), (_COUPLINGS, diagonal)):
            inverse = _run_stage(work, len(work.stages) - 2 - done, kind, step, inverse)
        return inverse

    return lax.fori_loop(0, len(work.stages) - 1, stage, seed)
