"""A root of the constrained covariance that is a valid change of variables whatever its entries are.

`Root` obeys the constraints only if its tiles are an exact factor. Here the noise goes through the factor with the
multipliers left out, which is a triangular map, so its Jacobian is the product of the pivots. Kriging then takes the
result onto the constraints. What that removes, and each pin, is an auxiliary variable with a normal law of its own.
So the entries may be interpolated, or rounded to float32: the cost is only that the noise is less white.
"""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcar.arrays import Floats, Integers
from jaxcar.sparse import kernels
from jaxcar.sparse.constraints import Constraints
from jaxcar.sparse.factor import Factor
from jaxcar.sparse.plan import Plan
from jaxcar.sparse.tiles import apply, inverse_root


class Frame(NamedTuple):
    """The tables that all the triangular roots of a plan share."""

    places: Annotated[Integers, "noise_size"]
    """Of the nodes and then the pins."""
    constraints: Annotated[Floats, "constraints noise_size"]
    multipliers: Annotated[Integers, "constraints"]
    """Their places."""
    anchors: Annotated[Integers, "pins"]

    @classmethod
    def of(cls, plan: Plan, constraints: Constraints) -> "Frame":
        occupants, width = np.ravel(plan.occupants), plan.width
        weights, multipliers = np.zeros((constraints.count, plan.noise_size)), np.flatnonzero(np.ravel(plan.signs) < 0)
        np.add.at(weights, (constraints.rows, constraints.nodes), constraints.weights)
        slots = np.asarray(plan.pins.slots[0]) if plan.pins else np.zeros(0, int)
        places = np.argsort(occupants, kind="stable")[: plan.noise_size].astype(np.uint32)
        return cls(places, weights, multipliers, occupants[slots // width])


class Triangular(NamedTuple):
    """Any affine combination of these is one too."""

    tiles: Annotated[Array, "tiles width width"]
    directions: Annotated[Array, "constraints noise_size"]
    """Each changes its own constraint's sum by one, and no other."""
    whitener: Annotated[Array, "constraints constraints"]
    """A triangular map from those sums to standard normals."""
    stiffness: Annotated[Array, "pins"]
    """A pin is normal about minus this times its anchor."""

    @classmethod
    def of(cls, factor: Factor, frame: Frame) -> "Triangular":
        plan, diagonal, count = factor.plan, len(factor.plan.signs), len(frame.multipliers)
        roots = jnp.tril(factor.tiles[:diagonal])
        tiles = factor.tiles.at[:diagonal].set(roots).astype(jnp.float32)
        stiffness = kernels.assemble(plan, factor.values).ravel()[plan.pins.slots[1]] if plan.pins else jnp.zeros(0)
        if not count:
            return cls(tiles, jnp.zeros((0, plan.noise_size)), jnp.zeros((0, 0)), stiffness)
        units = (jnp.arange(plan.signs.size).reshape(diagonal, -1, 1) == frame.multipliers).astype(roots.dtype)
        responses = kernels.sweep_backward(plan.work, factor.tiles, apply(roots.mT, units))
        responses = kernels.to_nodes(frame.places, responses)
        sums = frame.constraints @ responses
        whitener = inverse_root((sums @ sums.T)[None], jnp.ones((1, count)))[0]
        return cls(tiles, whitener.T @ whitener @ sums @ responses.T, jnp.tril(whitener), stiffness)

    def __call__(self, plan: Plan, frame: Frame, noise: Array) -> tuple[Annotated[Array, "nodes"], Array]:
        """A draw, and minus the log density of the auxiliary variables. Only the noise has a derivative."""
        draw = _unconstrained(plan, frame.places, self.tiles, jnp.asarray(noise))
        sums = jnp.vecdot(frame.constraints, draw)
        draw -= (sums[:, None] * self.directions).sum(0)
        pins = draw[plan.size :] + self.stiffness * draw[frame.anchors]
        return draw[: plan.size], (((self.whitener * sums).sum(1) ** 2).sum() + (pins**2).sum()) / 2

    def log_jacobian(self, plan: Plan) -> Array:
        """With the auxiliary variables' normalising constant, and up to a constant of the plan."""
        pivots = jnp.diagonal(self.tiles[: len(plan.signs)], axis1=1, axis2=2).astype(self.whitener.dtype)
        pivots = jnp.where(plan.occupants < plan.noise_size, pivots, 1)
        return jnp.log(jnp.abs(pivots)).sum() + jnp.log(jnp.abs(jnp.diagonal(self.whitener))).sum()

    def importance(self, plan: Plan) -> np.ndarray:
        """What makes an error in each entry of the tiles free of units. Outside `jit` only."""
        sds = np.diagonal(np.asarray(self.tiles)[: len(plan.signs)], axis1=1, axis2=2)
        rows, cols = (np.ravel(plan.work.couplings[:, side]) for side in (0, 1))
        diagonal = np.broadcast_to(1 / sds[:, None], (len(sds), plan.width, plan.width))
        return np.concatenate([diagonal, sds[cols][:, None] / sds[rows][:, :, None]])


@jax.custom_vjp
def _unconstrained(plan: Plan, places: Integers, tiles: Array, noise: Array) -> Array:
    tiled = kernels.to_tiles(plan.occupants, noise.astype(tiles.dtype)[:, None])
    swept = kernels.sweep_backward(plan.work, tiles, apply(tiles[: len(tiled)].mT, tiled))
    return kernels.to_nodes(places, swept)[:, 0].astype(noise.dtype)


def _transposed(saved: tuple[Plan, Integers, Array], cotangent: Array) -> tuple[None, None, None, Array]:
    plan, places, tiles = saved
    tiled = kernels.to_tiles(plan.occupants, cotangent.astype(tiles.dtype)[:, None])
    swept = apply(tiles[: len(tiled)], kernels.sweep_forward(plan.work, tiles, tiled))
    return None, None, None, kernels.to_nodes(places, swept)[:, 0].astype(cotangent.dtype)


_unconstrained.defvjp(lambda *arguments: (_unconstrained(*arguments), arguments[:3]), _transposed)
