"""A square root of the constrained covariance: the map from white noise to a draw.

Solving with the transposed factor turns noise into a draw. The constraints forbid one direction of the noise each, a
row of the factor, and those directions are projected out first. Reverse-mode derivatives are given by rule.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcar.runtime.pytree import pytree
from jaxcar.sparse import kernels
from jaxcar.sparse.plan import Plan
from jaxcar.sparse.tiles import IN_BOUNDS


@pytree
class Root:
    plan: Plan
    tiles: Array
    forbidden: Array
    """Shape (layers, nodes): orthonormal directions, several to a layer, each on the nodes that its group owns."""

    def __call__(self, noise: Array) -> Array:
        allowed = _project(self.plan, self.forbidden, noise.astype(self.tiles.dtype))
        return to_nodes(self.plan, half_solve_transposed(self.plan, self.tiles, to_tiles(self.plan, allowed)))


def square_root(plan: Plan, values: Array, tiles: Array) -> Root:
    tiles = _as_function_of(plan, values, tiles)

    def orthonormalise(forbidden: Array, layer: Array) -> tuple[Array, None]:
        owners = plan.owners[layer]
        members = (plan.node_layers == layer).astype(tiles.dtype)
        direction = jnp.where(
            owners < plan.group_count, to_nodes(plan, half_solve(plan, tiles, to_tiles(plan, members))), 0
        )
        if len(forbidden) > 1:
            direction = _project(plan, forbidden, direction)
        squared = jax.ops.segment_sum(direction**2, owners, plan.group_count + 1).at[-1].set(1)
        return forbidden.at[layer].set(direction * lax.rsqrt(jnp.where(squared > 0, squared, 1))[owners]), None

    forbidden = jnp.zeros(plan.owners.shape, tiles.dtype)
    if plan.group_count:
        forbidden, _ = lax.scan(orthonormalise, forbidden, jnp.arange(len(forbidden)))
    return Root(plan, tiles, forbidden)


def _project(plan: Plan, forbidden: Array, vector: Array) -> Array:
    if plan.group_count == len(forbidden):  # one direction a layer: no need to sort by owner
        return vector - (forbidden * (forbidden * vector).sum(1, keepdims=True)).sum(0)
    amounts = jnp.zeros(plan.group_count + 1, vector.dtype).at[plan.owners].add(forbidden * vector, **IN_BOUNDS)
    return vector - (forbidden * amounts.at[plan.owners].get(**IN_BOUNDS)).sum(0)


def to_tiles(plan: Plan, vector: Array) -> Array:
    spread = jnp.zeros(plan.signs.size, vector.dtype).at[plan.places].set(vector, unique_indices=True, **IN_BOUNDS)
    return spread.reshape(plan.signs.shape)


def to_nodes(plan: Plan, tiled: Array) -> Array:
    return tiled.ravel().at[plan.places].get(unique_indices=True, **IN_BOUNDS)


def _forward(plan: Plan, tiles: Array, vector: Array) -> tuple[Array, Array]:
    swept = kernels.sweep_forward(plan.work, tiles, vector)
    return (tiles[: len(vector)] * swept[:, None, :]).sum(2), swept


def _backward(plan: Plan, tiles: Array, vector: Array) -> Array:
    return kernels.sweep_backward(plan.work, tiles, (tiles[: len(vector)] * vector[:, :, None]).sum(1))


def _tile_cotangent(plan: Plan, noise: Array, swept: Array, solved: Array) -> Array:
    """The derivative of noise' L^-1 (I - M)^-T b in the tiles, given b swept forward and the noise solved backward."""
    row, col = plan.work.couplings[:, 0].ravel(), plan.work.couplings[:, 1].ravel()
    return jnp.concatenate([noise[:, :, None] * swept[:, None, :], swept[row, :, None] * solved[col, None, :]])


@jax.custom_vjp
def half_solve(plan: Plan, tiles: Array, vector: Array) -> Array:
    return _forward(plan, tiles, vector)[0]


def _half_solve_forward(plan: Plan, tiles: Array, vector: Array) -> tuple[Array, tuple[Plan, Array, Array]]:
    result, swept = _forward(plan, tiles, vector)
    return result, (plan, tiles, swept)


def _half_solve_backward(saved: tuple[Plan, Array, Array], cotangent: Array) -> tuple[None, Array, Array]:
    plan, tiles, swept = saved
    solved = _backward(plan, tiles, cotangent)
    return None, _tile_cotangent(plan, cotangent, swept, solved), solved


half_solve.defvjp(_half_solve_forward, _half_solve_backward)


@jax.custom_vjp
def half_solve_transposed(plan: Plan, tiles: Array, vector: Array) -> Array:
    return _backward(plan, tiles, vector)


def _transposed_forward(plan: Plan, tiles: Array, vector: Array) -> tuple[Array, tuple[Plan, Array, Array, Array]]:
    solved = _backward(plan, tiles, vector)
    return solved, (plan, tiles, vector, solved)


def _transposed_backward(saved: tuple[Plan, Array, Array, Array], cotangent: Array) -> tuple[None, Array, Array]:
    plan, tiles, vector, solved = saved
    result, swept = _forward(plan, tiles, cotangent)
    return None, _tile_cotangent(plan, vector, swept, solved), result


half_solve_transposed.defvjp(_transposed_forward, _transposed_backward)


@jax.custom_vjp
def _as_function_of(plan: Plan, values: Array, tiles: Array) -> Array:
    """The tiles, known to automatic differentiation as the factor of `values`."""
    return tiles


def _factor_adjoint(saved: tuple[Plan, Array], cotangent: Array) -> tuple[None, Array, None]:
    plan, tiles = saved
    diagonal, row = len(plan.signs), plan.work.couplings[:, 0].ravel()
    roots, signs = tiles[:diagonal], plan.signs[:, :, None]
    with jax.default_matmul_precision("highest"):
        lower = jnp.tril(cotangent[:diagonal] @ roots.mT) * (1 - jnp.eye(plan.width, dtype=tiles.dtype) / 2)
        pivots = -roots.mT @ (lower * signs.mT) @ roots
        couplings = -(roots.mT @ (signs * roots))[row] @ cotangent[diagonal:] / 2
        pivots = ((pivots + pivots.mT) / 2).at[row].add(tiles[diagonal:] @ couplings.mT)
    adjoint = kernels.sweep_inverse(plan.work, tiles, jnp.concatenate([pivots / 2, couplings])).ravel()[plan.slots]
    halved = plan.slots < diagonal * plan.width**2
    return None, adjoint * jnp.where(halved, 2, 1) * jnp.where(plan.rows == plan.cols, 1, 2), None


_as_function_of.defvjp(lambda plan, values, tiles: (tiles, (plan, tiles)), _factor_adjoint)
