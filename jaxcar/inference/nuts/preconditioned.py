"""The default sampler: Metropolis-Hastings for the hyperparameters and NUTS for the field, whitened by Laplace."""

import functools
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcar.arrays import Booleans, Floats
from jaxcar.inference.latent import quantities
from jaxcar.inference.nuts.moves import Moves, Position, move_theta
from jaxcar.inference.nuts.sampler import Record, Sampler, Schedule, record_block
from jaxcar.inference.nuts.target import Target
from jaxcar.inference.nuts.trajectory import UNIFORMS, blank_entries, trajectory

DEFAULT_WARMUP = 200

_LONGEST_STEP = 1.2
"""Three steps then make just over a half turn. With longer ones NUTS could miss the turn."""
_LEAP = 1.8
"""Past a quarter turn, so a trajectory of one step. Where the longest step is well accepted, most leaps are too."""
_FIELD_ACCEPTANCE, _LONG_WAY_ACCEPTANCE = 0.8, 0.72
_SHORT_STEP = 0.6
"""Below it, on the large maps that are guided, going further gains more than the refusals lose."""


class StepSize(NamedTuple):
    """Dual averaging, with the constants of Hoffman and Gelman (2014)."""

    log: Array
    averaged_log: Array
    shortfall: Array

    def updated(self, miss: Array, count: Array) -> "StepSize":
        shortfall = self.shortfall + (miss - self.shortfall) / (count + 10)
        log = -jnp.sqrt(count) / 0.05 * shortfall
        return StepSize(log, self.averaged_log + count**-0.75 * (log - self.averaged_log), shortfall)


class State(NamedTuple):
    theta: Annotated[Floats, "theta"]
    noise: Annotated[Floats, "noise_size"]
    step_size: StepSize
    log_stride: Array


_Carry = tuple[State, Position, Array]


def _is_real(target: Target) -> Booleans:
    """Padding stays at rest, so that it has no say in the energy or in where a trajectory turns."""
    return target.solver.real_noise[: target.solver.noise_size]


def preconditioned_sampler(target: Target) -> Sampler:
    preconditioner = target.preconditioner

    def start(generator: np.random.Generator) -> State:
        proposal = preconditioner.proposal
        component = generator.choice(len(proposal.weights), p=proposal.weights)
        # The widest tail is no place to start.
        normal = generator.standard_normal(len(preconditioner.centre))
        theta = proposal.means[component] + proposal.roots[component] @ normal
        centre, reach = preconditioner.centre, 2 * preconditioner.scales
        theta = np.clip(np.asarray(theta), centre - reach, centre + reach)
        log_step, zero = np.log(np.array([0.5, 1.0]))
        noise = generator.standard_normal(target.solver.noise_size) / 2 * _is_real(target)
        return State(theta, noise, StepSize(log_step, log_step, zero), log_step)

    return Sampler(target, start, jax.tree_util.Partial(advance))


def _random_numbers(key: Array, iteration: Array, uniforms: int, normals: int) -> tuple[Array, Array]:
    """All that an iteration needs, from one call of the generator, since each call compiles to a loop of its own."""
    own = jax.random.key_data(key) + jnp.array([0, 1], jnp.uint32) * iteration.astype(jnp.uint32)
    own = jax.random.wrap_key_data(own, impl=jax.random.key_impl(key))
    halves = lax.bitcast_convert_type(jax.random.bits(own, ((uniforms + normals + 1) // 2,), jnp.uint64), jnp.int32)
    for_uniforms, for_normals, _ = jnp.split(halves.ravel(), [uniforms, uniforms + normals])
    # Each half of a word makes one number, symmetric about the middle of its range and never at an end.
    normal = lax.erf_inv(((for_normals >> 7) | 1).astype(jnp.float32) / 2**24).astype(float) * np.sqrt(2)
    return (for_uniforms.astype(float) + 0.5) / 2**32 + 0.5, normal


def advance(target: Target, state: State, key: Array, schedule: Schedule) -> tuple[State, Record]:
    size, slots = len(state.theta), target.moves + 1
    condition, log_remainder = jax.jit(type(target).condition), jax.jit(type(target).log_remainder)  # traced once

    def iterate(carry: _Carry, iteration: Array) -> tuple[_Carry, Record]:
        (state, position, entries), warming = carry, iteration < schedule.warmup
        noise, tuning = jnp.asarray(state.noise), state.step_size
        uniforms, normals = _random_numbers(key, iteration, UNIFORMS + 3 * slots + 1, len(noise) + size * slots)
        step_size = jnp.minimum(jnp.exp(jnp.where(warming, tuning.log, tuning.averaged_log)), _LONGEST_STEP)
        leaps = target.guided & ~warming & (step_size == _LONGEST_STEP)
        step_size = jnp.where(leaps, _LEAP, step_size)

        def weigh(theta: Array, workspace: Any) -> Position:
            given = condition(target, theta, workspace)
            value, latent = log_remainder(target, given, noise)
            return Position(given, value, latent if target.guided else None)

        fewer, count = (target.moves + 1) // 2, target.moves * bool(size)
        moves = Moves(
            first=jnp.where(iteration == schedule.first, 0, 1),
            last=jnp.where(leaps, fewer, target.moves),
            last_of_any_chain=jnp.where(schedule.in_any_chain(~leaps), count, fewer),
            tuning_rate=2 * warming / jnp.sqrt(10.0 + iteration),
            uniforms=uniforms[UNIFORMS:-1].reshape(slots, 3),
            normals=normals[len(noise) :].reshape(slots, size),
        )
        position, log_stride, theta_acceptance = move_theta(weigh, target, position, state.log_stride, moves)
        given, momentum = position.given, normals[: len(noise)] * _is_real(target)
        along = momentum, uniforms[:UNIFORMS], step_size, entries, schedule.in_any_chain
        if target.guided:
            guide = target.guide(given)
            # Delayed acceptance (Christen and Fox, 2005): NUTS is reversible under the guide, so it is a proposal.
            path = trajectory(lambda at: (guide(at), ()), noise, (), *along)
            end = Position(given, *log_remainder(target, given, path.chosen.position))
            gain = (end.log_remainder - path.chosen.log_remainder) - (position.log_remainder - path.at_start[0])
            ends = (path.chosen.position, end[1:]), (noise, position[1:])
            noise, (value, latent) = jax.tree.map(functools.partial(jnp.where, jnp.log(uniforms[-1]) < gain), *ends)
            position, kept = Position(given, value, latent), jnp.nan_to_num(jnp.exp(jnp.minimum(gain, 0)))
        else:
            path = trajectory(lambda at: log_remainder(target, given, at), noise, given.mean, *along)
            noise, latent, position = path.chosen.position, path.at_start[1], Position(given, path.chosen.log_remainder)
            kept = jnp.ones(())
        # At the cap, good acceptance must not wind the step size up any further.
        miss = jnp.where(target.guided & (step_size < _SHORT_STEP), _LONG_WAY_ACCEPTANCE, _FIELD_ACCEPTANCE)
        miss = jnp.maximum(miss - path.acceptance, jnp.where(step_size < _LONGEST_STEP, -1, 0))
        tuning = jax.tree.map(lambda a, b: jnp.where(warming, a, b), tuning.updated(miss, iteration + 1.0), tuning)
        statistics = {
            "diverging": path.diverging,
            "n_steps": path.steps,
            "step_size": step_size,
            "acceptance_rate": path.acceptance * kept,
            "energy": path.chosen.energy,
            "hyperparameter_acceptance_rate": theta_acceptance,
        }
        carry = State(given.theta, noise, tuning, log_stride), position, path.entries
        return carry, Record(quantities(target.model, given.setting, latent), statistics)

    blank = jax.tree.map(jnp.zeros_like, condition.eval_shape(target, state.theta, target.workspace()))
    position = Position(blank._replace(theta=state.theta), jnp.zeros(()), blank.mean if target.guided else None)
    (state, _, _), records = record_block(iterate, (state, position, blank_entries(len(state.noise))), schedule)
    return state, records
