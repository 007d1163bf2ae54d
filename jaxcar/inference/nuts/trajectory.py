"""NUTS (Hoffman and Gelman, 2014; Betancourt, 2017) for a density that is a standard normal times a remainder.

A step rotates position and momentum exactly, and kicks with the remainder's gradient alone: split Hamiltonian Monte
Carlo (Shahbaba, Lan, Johnson and Neal, 2014). Under a standard normal a quarter turn gives an independent draw, so a
trajectory stops doubling when the momenta at its ends point apart, in half the steps of a U-turn.

The trajectories are three steps long, so a general library's bookkeeping would cost more than the gradients. Here the
whole tree is one loop with one call of the density, which also keeps the program small.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcar.sparse.operators import dot

DOUBLINGS = 8
UNIFORMS = 2**DOUBLINGS + 2 * (DOUBLINGS + 1)
"""One for each point, and two for each doubling."""
_DIVERGENCE = 1000.0


class Visit(NamedTuple):
    position: Array
    log_remainder: Array
    energy: Array


class Trajectory(NamedTuple):
    chosen: Visit
    at_start: Any
    """What the remainder returned."""
    steps: Array
    acceptance: Array
    diverging: Array
    entries: Array
    """For each level, the momentum that entered the open subtree of that size. The next trajectory may reuse them."""


def blank_entries(size: int) -> Array:
    return jnp.zeros((DOUBLINGS + 1, size))


class _End(NamedTuple):
    position: Array
    momentum: Array
    """That of the next step outwards, with its kick."""


class _Tree(NamedTuple):
    next_index: Array
    """Point 0 is the start, and a power of two begins a doubling."""
    going: Array
    growing: _End
    other: _End
    first_energy: Array
    log_weight: Array
    candidate: Visit
    log_new_weight: Array
    result: Trajectory


def _select(flag: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), chosen, otherwise)


def trajectory(
    log_remainder: Callable[[Array], tuple[Array, Any]],
    position: Array,
    blank: Any,
    momentum: Array,
    uniforms: Array,
    step_size: Array,
    entries: Array,
    in_any_chain: Callable[[Array], Array],
) -> Trajectory:
    """`blank` is shaped like the remainder's second result. Vectorised chains go in step, and idle when done."""
    cosine, sine = jnp.cos(step_size), jnp.sin(step_size)

    def extend(tree: _Tree) -> _Tree:
        index, first, (old, incoming) = tree.next_index, tree.next_index == 0, tree.growing
        depth = 32 - lax.clz(index)
        opens, closes = index & (index - 1) == 0, index & (index + 1) == 0
        position, momentum = _select(
            first, (old, incoming), (cosine * old + sine * incoming, cosine * incoming - sine * old)
        )
        (value, extra), gradient = jax.value_and_grad(log_remainder, has_aux=True)(position)
        kick = step_size / 2 * gradient
        centred = jnp.where(first, momentum, momentum + kick)
        here = Visit(position, value, (dot(position, position) + dot(centred, centred)) / 2 - value)
        growing = _End(position, centred + kick)
        other = tree.other._replace(momentum=jnp.where(first, kick - centred, tree.other.momentum))

        first_energy = jnp.where(first, here.energy, tree.first_energy)
        log_weight = jnp.where(jnp.isfinite(here.energy), first_energy - here.energy, -jnp.inf)
        log_new_weight = jnp.where(opens, log_weight, jnp.logaddexp(tree.log_new_weight, log_weight))
        candidate = _select(opens | (uniforms[index] < jnp.exp(log_weight - log_new_weight)), here, tree.candidate)

        # A point with k trailing ones closes k subtrees. Each was entered at an index with one set bit fewer.
        level = lax.population_count(index >> 1)
        closed = jnp.minimum(lax.population_count(index ^ (index + 1)) - 1, depth - 1)
        entries = lax.dynamic_update_index_in_dim(
            tree.result.entries, momentum, jnp.where(index & 1 == 0, level, DOUBLINGS), 0, allow_negative_indices=False
        )

        def has_turned(back: Array, turned: Array) -> Array:
            entered = lax.dynamic_index_in_dim(entries, level - back, keepdims=False, allow_negative_indices=False)
            return turned | (dot(entered, growing.momentum) < 0)

        diverging = tree.going & ~(log_weight > -_DIVERGENCE)
        valid = tree.going & ~lax.fori_loop(0, closed, has_turned, diverging)
        swap, jump = lax.dynamic_slice_in_dim(uniforms, 2**DOUBLINGS + 2 * depth, 2, allow_negative_indices=False)
        jumps = first | (valid & closes & (jump < jnp.exp(log_new_weight - tree.log_weight)))
        turned = closes & ~first & ((dot(other.momentum, growing.momentum) > 0) | (depth == DOUBLINGS))
        counts, result = tree.going & ~first, tree.result
        ends = _select(closes & (swap < 0.5), (other, growing), (growing, other))
        return _Tree(
            index + 1,
            valid & ~turned,
            ends[0],
            ends[1],
            first_energy,
            jnp.where(closes, jnp.logaddexp(tree.log_weight, log_new_weight), tree.log_weight),
            candidate,
            log_new_weight,
            Trajectory(
                _select(jumps, candidate, result.chosen),
                _select(first, (value, extra), result.at_start),
                result.steps + counts,
                result.acceptance + jnp.where(counts, jnp.exp(jnp.minimum(log_weight, 0)), 0),
                result.diverging | diverging,
                entries,
            ),
        )

    zero, start = jnp.zeros(()), _End(position, momentum)
    visit = Visit(position, zero, zero)
    result = Trajectory(visit, (zero, blank), jnp.zeros((), int), zero, jnp.array(False), entries)
    tree = _Tree(jnp.int32(0), jnp.array(True), start, start, zero, zero - jnp.inf, visit, zero, result)
    result = lax.while_loop(lambda tree: in_any_chain(tree.going), extend, tree).result
    return result._replace(acceptance=result.acceptance / jnp.maximum(result.steps, 1))
