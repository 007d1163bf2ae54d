"""Metropolis-Hastings moves of theta, with the noise fixed."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcar.inference.latent import Latent
from jaxcar.inference.mixture import Mixture
from jaxcar.inference.nuts.target import Conditional, Target

_LOCAL_ACCEPTANCE = 0.4
_WALK_CHANCE = 0.05


class Position(NamedTuple):
    given: Conditional
    log_remainder: Array
    latent: Latent | None = None
    """Kept where a trajectory does not work it out."""

    def using(self, workspace: Any) -> "Position":
        return self._replace(given=self.given._replace(workspace=workspace))


class Moves(NamedTuple):
    """Those of one iteration. Move 0 only evaluates the current theta, so that the program holds that code once."""

    first: Array
    """0 at the start of a block, and otherwise 1."""
    last: Array
    last_of_any_chain: Array
    tuning_rate: Array
    uniforms: Annotated[Array, "moves+1 3"]
    normals: Annotated[Array, "moves+1 theta"]


def move_theta(
    weigh: Callable[[Array, Any], Position], target: Target, position: Position, log_stride: Array, moves: Moves
) -> tuple[Position, Array, Array]:
    """Also the tuned log of the local moves' stride, and the mean chance of acceptance."""
    local_chance = 0.1 if len(position.given.theta) <= 2 or len(moves.uniforms) == 2 else 0.5

    def move(index: Array, carry: tuple[Position, Array, Array, Array]) -> tuple[Position, Array, Array, Array]:
        position, log_stride, accepted, _ = carry
        (kind, choice, threshold), here = moves.uniforms[index], position.given.theta
        walk, local, real = kind < _WALK_CHANCE, kind > 1 - local_chance, (index > 0) & (index <= moves.last)
        stride = jnp.where(walk | local, jnp.exp(log_stride), 1)
        theta, log_ratio = propose_theta(
            target.preconditioner.proposal, here, choice, moves.normals[index], stride, walk
        )
        proposed = weigh(jnp.where(index == 0, here, theta), position.given.workspace)
        log_ratio += (proposed.given.log_density - position.given.log_density) + (
            proposed.log_remainder - position.log_remainder
        )
        chance = jnp.where(jnp.isfinite(log_ratio) & real, jnp.exp(jnp.minimum(log_ratio, 0)), 0)
        tuned = jnp.clip(log_stride + moves.tuning_rate * (chance - _LOCAL_ACCEPTANCE), -8, -0.05)
        accept = (index == 0) | (threshold < chance)
        position = jax.tree.map(lambda a, b: jnp.where(accept, a, b), proposed, position)
        log_stride = jnp.where(local & real, tuned, log_stride)
        return position.using(proposed.given.workspace), log_stride, accepted + chance / moves.last, ~accept

    start = position, log_stride, jnp.zeros(()), jnp.array(False)
    position, log_stride, accepted, refused = lax.fori_loop(moves.first, moves.last_of_any_chain + 1, move, start)
    return position.using(target.refill(position.given.workspace, position.given.theta, refused)), log_stride, accepted


def propose_theta(
    proposal: Mixture, theta: Array, uniforms: Array, normal: Array, stride: Array, walk: Array
) -> tuple[Array, Array]:
    """A new theta, and the log ratio of the chances of proposing back and forth.

    With a stride of one it is a fresh draw from the mixture. With less, it picks a component that theta could have
    come from and moves part of the way to a fresh draw from that, which also leaves the mixture invariant. A walk
    does not trust the mixture at all, but for the size of its steps.
    """

    def log_components(at: Array) -> Array:
        whitened = ((at - proposal.means)[:, None] * proposal.inverse_roots).sum(2)
        return -(whitened**2).sum(1) / 2 + proposal.log_peaks

    here = log_components(theta)
    chances = jnp.where(walk | (stride >= 1), proposal.weights, jax.nn.softmax(here))
    component = jnp.minimum((jnp.cumsum(chances) < uniforms).sum(), len(chances) - 1)
    mean, fresh = proposal.means[component], stride * (proposal.roots[component] * normal).sum(1)
    proposed = fresh + jnp.where(walk, theta, mean + jnp.sqrt(jnp.maximum(1 - stride**2, 0)) * (theta - mean))
    return proposed, jnp.where(walk, 0, jax.nn.logsumexp(here) - jax.nn.logsumexp(log_components(proposed)))
