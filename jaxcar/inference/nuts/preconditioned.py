"""The default sampler: Metropolis-Hastings for the hyperparameters and NUTS for the field, whitened by Laplace."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
from jax import Array, lax

from jaxcar.arrays import Floats
from jaxcar.inference.laplace.approximate import Approximation
from jaxcar.inference.laplace.integral import resample, weighted_moments
from jaxcar.inference.mixture import fit_mixture
from jaxcar.inference.nuts.moves import move_noise, propose_theta
from jaxcar.inference.nuts.sampler import Record, Sampler, Schedule, record_block
from jaxcar.inference.nuts.target import Conditional, Preconditioner, Target
from jaxcar.inference.solvers.base import Solver
from jaxcar.model.latent import LatentModel

DEFAULT_WARMUP = 200

_LONGEST_STEP = 1.2
"""Three steps then make just over a half turn. With longer ones NUTS could miss the turn."""
_FIELD_ACCEPTANCE = 0.8
_LOCAL_ACCEPTANCE = 0.4
_WALK_CHANCE = 0.05
_COMPONENTS = 8
_COSTLY_WORK = 5
"""For each row."""

_, _update_step_size, _ = dual_averaging_adaptation(_FIELD_ACCEPTANCE)


class State(NamedTuple):
    theta: Annotated[Floats, "theta"]
    noise: Annotated[Floats, "noise_size"]
    adaptation: DualAveragingAdaptationState
    log_stride: Array


def build_preconditioner(approximation: Approximation) -> Preconditioner:
    integral, sample = approximation.integral, approximation.sample
    dimension = sample.thetas.shape[1]
    centre, covariance = weighted_moments(sample.thetas, sample.weights)
    effective = approximation.effective_size
    # A few dominant points would leave it too narrow to sample with.
    covariance += approximation.mode.root @ approximation.mode.root.T * dimension / (dimension + effective)
    scales = np.sqrt(np.diag(covariance))

    # The regression of the sites on theta, over the posterior.
    design = np.c_[np.ones(len(integral.thetas)), np.clip((integral.thetas - centre) / scales, -3, 3)]
    root_weights = np.sqrt(integral.weights)
    influence = np.linalg.pinv(design * root_weights[:, None], rcond=1e-3) * root_weights
    sites, *slopes = (
        sum(share * point.sites for share, point in zip(row, integral.points, strict=True)) for row in influence
    )

    proposal = Preconditioner.blank().proposal
    if dimension:
        count = int(np.clip(effective / (dimension * (dimension + 3)), 1, _COMPONENTS))
        thetas = sample.thetas[resample(sample.weights, 4000)]
        proposal = fit_mixture(thetas, np.full(4000, 1 / 4000), count, covariance / count, effective)
        proposal = proposal.padded(_COMPONENTS).with_tails(min(0.04 * dimension, 0.2), 0.005)
    changes = np.reshape(slopes, (dimension, *np.shape(sites)))
    return Preconditioner(
        proposal, centre, scales, np.asarray(sites), changes, np.array(approximation.solver_errors[0])
    )


def preconditioned_sampler(model: LatentModel, solver: Solver, preconditioner: Preconditioner) -> Sampler:
    def start(generator: np.random.Generator) -> State:
        proposal = preconditioner.proposal
        component = generator.choice(len(proposal.weights), p=proposal.weights)
        # The widest tail is no place to start.
        normal = generator.standard_normal(len(preconditioner.centre))
        theta = proposal.means[component] + proposal.roots[component] @ normal
        centre, reach = preconditioner.centre, 2 * preconditioner.scales
        theta = np.clip(np.asarray(theta), centre - reach, centre + reach)
        log_step, zero = np.log(np.float64(0.5)), np.float64(0)
        adaptation = DualAveragingAdaptationState(log_step, log_step, np.int64(1), zero, zero)
        return State(theta, generator.standard_normal(solver.noise_size) / 2, adaptation, log_step)

    # Further moves of theta give less than the first, and pay only if they cost no more than the field's.
    dimension, costly = len(preconditioner.centre), solver.work > 1000 + _COSTLY_WORK * model.real_rows
    moves = 1 if dimension <= 2 else dimension // (5 if costly else 2) + 1
    return Sampler(Target(model, solver, preconditioner, moves), start, jax.tree_util.Partial(advance))


class _Position(NamedTuple):
    given: Conditional
    log_remainder: Array


def advance(target: Target, state: State, key: Array, schedule: Schedule) -> tuple[State, Record]:
    dimension, moves = len(state.theta), target.moves

    def move_theta(key: Array, state: State, position: _Position, iteration: Array) -> tuple[State, _Position, Array]:
        """Move 0 factors the current theta at the start of a block, so that the program holds one factorisation."""
        uniform_key, normal_key = jax.random.split(key)
        uniforms, normals = (
            jax.random.uniform(uniform_key, (moves + 1, 3)),
            jax.random.normal(normal_key, (moves + 1, dimension)),
        )

        def move(index: Array, carry: tuple[_Position, Array, Array]) -> tuple[_Position, Array, Array]:
            position, log_stride, accepted = carry
            kind, choice, threshold = uniforms[index]
            walk, local = kind < _WALK_CHANCE, kind > (0.9 if moves == 1 else 0.5)
            stride = jnp.where(walk | local, jnp.exp(log_stride), 1)
            theta, log_ratio = propose_theta(
                target.preconditioner.proposal, position.given.theta, choice, normals[index], stride, walk
            )
            given = target.condition(jnp.where(index == 0, state.theta, theta))
            proposed = _Position(given, target.log_remainder(given, state.noise))
            log_ratio += (given.log_density - position.given.log_density) + (
                proposed.log_remainder - position.log_remainder
            )
            chance = jnp.where(jnp.isfinite(log_ratio) & (index > 0), jnp.exp(jnp.minimum(log_ratio, 0)), 0)
            tuned = jnp.clip(log_stride + 2 * (chance - _LOCAL_ACCEPTANCE) / jnp.sqrt(10.0 + iteration), -8, -0.05)
            log_stride = jnp.where(local & (index > 0) & (iteration < schedule.warmup), tuned, log_stride)
            accept = (index == 0) | (threshold < chance)
            return jax.tree.map(lambda a, b: jnp.where(accept, a, b), proposed, position), log_stride, accepted + chance

        first = jnp.where(iteration == schedule.first, 0, 1)
        position, log_stride, accepted = lax.fori_loop(
            first, moves + 1 if dimension else 1, move, (position, state.log_stride, jnp.zeros(()))
        )
        return state._replace(theta=position.given.theta, log_stride=log_stride), position, accepted / moves

    def iterate(carry: tuple[State, _Position], iteration: Array) -> tuple[tuple[State, _Position], Record]:
        theta_key, noise_key = jax.random.split(jax.random.fold_in(key, iteration))
        state, (given, _), theta_acceptance = move_theta(theta_key, *carry, iteration)
        warming, adaptation = iteration < schedule.warmup, state.adaptation
        step_size = jnp.exp(jnp.where(warming, adaptation.log_step_size, adaptation.log_step_size_avg))
        step_size = jnp.minimum(step_size, _LONGEST_STEP)
        noise, log_remainder, info = move_noise(
            noise_key, jnp.asarray(state.noise), lambda z: target.log_remainder(given, z), step_size
        )
        # At the cap, good acceptance must not wind the step size up any further.
        rate = jnp.minimum(info.acceptance_rate, jnp.where(step_size < _LONGEST_STEP, 1, _FIELD_ACCEPTANCE))
        adaptation = jax.tree.map(
            lambda a, b: jnp.where(warming, a, b), _update_step_size(adaptation, rate), adaptation
        )
        statistics = {
            "diverging": info.is_divergent,
            "n_steps": info.num_integration_steps,
            "step_size": step_size,
            "acceptance_rate": info.acceptance_rate,
            "energy": info.energy,
            "hyperparameter_acceptance_rate": theta_acceptance,
        }
        carry = state._replace(noise=noise, adaptation=adaptation), _Position(given, log_remainder)
        return carry, Record(target.quantities(given, noise), statistics)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(Target.condition, target, state.theta))
    (state, _), records = record_block(iterate, (state, _Position(blank, jnp.zeros(()))), schedule)
    return state, records
