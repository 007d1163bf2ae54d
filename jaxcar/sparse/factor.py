"""The Cholesky factor of a sparse precision matrix, and what follows from it.

Derivatives come from the mathematics, never from the loops: that of the log-determinant is the selected inverse, and
that of a solve is another solve.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcar.runtime.pytree import pytree
from jaxcar.sparse import kernels
from jaxcar.sparse.plan import Plan
from jaxcar.sparse.root import Root, half_solve, half_solve_transposed, square_root, to_nodes, to_tiles
from jaxcar.sparse.tiles import IN_BOUNDS


@pytree
class Factor:
    """A Gaussian with the factored precision, given that each group sums to zero.

    Where the matrix is not positive definite, everything is NaN: check `log_det` outside `jit`.
    """

    plan: Plan
    values: Array
    tiles: Array

    @jax.jit
    def log_det(self) -> Array:
        """The log-determinant in an orthonormal basis of the subspace where the groups sum to zero."""
        return _log_det(self.plan, self.values, self.tiles)

    @jax.jit
    def solve(self, vector: Array) -> Array:
        """The covariance times a vector."""
        plan, tiles = self.plan, self.tiles

        def multiply(x: Array) -> Array:
            halves = self.values * _multiplicity(plan, x.dtype) / 2
            return jnp.zeros_like(x).at[plan.rows].add(halves * x[plan.cols]).at[plan.cols].add(halves * x[plan.rows])

        def sweep(_: Any, b: Array) -> Array:
            half = plan.signs * half_solve(plan, tiles, to_tiles(plan, b))
            return to_nodes(plan, half_solve_transposed(plan, tiles, half))

        return lax.custom_linear_solve(multiply, vector.astype(tiles.dtype), sweep, symmetric=True)

    @jax.jit
    def selected_inverse(self) -> Array:
        """The covariance at the plan's rows and columns."""
        return _selected_inverse(self.plan, self.values, self.tiles)

    @jax.jit
    def root(self) -> Root:
        """A square root of the covariance, to draw with many times."""
        return square_root(self.plan, self.values, self.tiles)

    @jax.jit
    def draw(self, noise: Array) -> Array:
        """An exact draw, from standard normal noise."""
        return self.root()(noise)


@jax.jit
def cholesky(plan: Plan, values: Array) -> Factor:
    values = values.astype(jnp.result_type(values, 0.0))
    return Factor(plan, values, kernels.factorise(plan, lax.stop_gradient(values)))


def _multiplicity(plan: Plan, dtype: Any) -> Array:
    """How many times each listed entry stands in the matrix."""
    return jnp.where(plan.rows == plan.cols, 1, 2).astype(dtype)


@jax.custom_jvp
def _log_det(plan: Plan, values: Array, tiles: Array) -> Array:
    inverse_pivots = jnp.diagonal(tiles[: len(plan.signs)], axis1=1, axis2=2)
    return (-2 * jnp.log(inverse_pivots).sum() - plan.log_group_sizes).astype(tiles.dtype)


@_log_det.defjvp
def _log_det_jvp(primals: tuple[Plan, Array, Array], tangents: tuple[Plan, Array, Array]) -> tuple[Array, Array]:
    plan, values, _ = primals
    gradient = _multiplicity(plan, values.dtype) * _selected_inverse(*primals)
    return _log_det(*primals), (gradient * tangents[1]).sum()


def inverse_tiles(plan: Plan, tiles: Array) -> Array:
    """The selected inverse in the factor's layout, without a derivative rule."""
    roots = tiles[: len(plan.signs)]
    blocks = jnp.matmul(roots.mT, plan.signs[:, :, None] * roots, precision="highest")
    return kernels.sweep_inverse(plan.work, tiles, jnp.pad(blocks / 2, ((0, len(tiles) - len(roots)), (0, 0), (0, 0))))


def select(plan: Plan, inverse: Array) -> Array:
    """The entries at the plan's rows and columns, from `inverse_tiles`."""
    entries = inverse.ravel().at[plan.slots].get(**IN_BOUNDS)
    return jnp.where(plan.slots < len(plan.signs) * plan.width**2, 2 * entries, entries)


def _invert(plan: Plan, tiles: Array) -> Array:
    return select(plan, inverse_tiles(plan, tiles))


@jax.custom_jvp
def _selected_inverse(plan: Plan, values: Array, tiles: Array) -> Array:
    return _invert(plan, tiles)


@_selected_inverse.defjvp
def _selected_inverse_jvp(
    primals: tuple[Plan, Array, Array], tangents: tuple[Plan, Array, Array]
) -> tuple[Array, Array]:
    plan, values, _ = primals
    counts = _multiplicity(plan, values.dtype)
    at = _no_further_derivative(values)

    def hessian_product(_: Any, direction: Array) -> Array:
        return counts * jax.jvp(lambda v: _invert(plan, kernels.factorise(plan, v)), (at,), (direction,))[1]

    # The Hessian of the log-determinant is its own transpose, and this is JAX's public way to say so.
    change = lax.custom_linear_solve(lambda x: x, tangents[1], hessian_product, symmetric=True)
    return _selected_inverse(*primals), change / counts


@jax.custom_jvp
def _no_further_derivative(values: Array) -> Array:
    return values


@_no_further_derivative.defjvp
def _refuse(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    raise NotImplementedError("The selected inverse has one derivative, and so the log-determinant has two.")
