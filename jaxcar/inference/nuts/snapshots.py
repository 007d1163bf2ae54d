"""Fits the interpolated target to true factors at a few values of theta, and checks it at others."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcar.inference.hyperparameters import dimension
from jaxcar.inference.nuts.interpolant import Interpolant, Series
from jaxcar.inference.nuts.interpolated import InterpolatedTarget, Snapshot
from jaxcar.inference.nuts.target import Target
from jaxcar.inference.solvers.direct import DirectSolver
from jaxcar.runtime import hosts
from jaxcar.runtime.memory import memory_limit
from jaxcar.runtime.programs import Program
from jaxcar.runtime.workers import Workers
from jaxcar.sparse import Constraints
from jaxcar.sparse.triangular import Frame, Triangular

_POINTS = {1: 9, 2: 24, 3: 48, 4: 80}
"""For each number of hyperparameters. With more, a true factor is cheaper than enough terms."""
_MOST_CONSTRAINTS = 12
_LEAST_WORK = 2.5e6
"""Nodes times iterations. With less, true factors cost too little to repay compiling the interpolation."""
_FEW_NODES = 1000
"""With fewer, theta's posterior is wide and needs more terms, which cost next to nothing."""
_LENGTH, _LONGEST = 8.0, 2.0
"""The multiquadrics' length scale in posterior sds, and its limit in units of theta, over which a factor bends."""
_CHECKS = 6
_TYPICAL_MISFIT, _TAIL_MISFIT = 0.3, 5.0
"""About the variance of the error in the log density."""


def blank_target(target: Target, iterations: float = np.inf) -> InterpolatedTarget | None:
    """One with the final shapes, to compile for, unless the model is not of a kind to interpolate."""
    model, solver, count = target.model, target.solver, dimension(target.model)
    if not isinstance(solver, DirectSolver) or count not in _POINTS or not solver.blocks:
        return None
    plan, points = solver.plan, _POINTS[count]
    if plan.size * iterations < _LEAST_WORK:
        return None
    precisions = [model.effects[b.effect].precisions[b.precision] for b in solver.blocks for _ in range(b.slopes)]
    constraints = Constraints.stack([each.constraints for each in precisions], [each.size for each in precisions])
    needed = 12 * points * plan.tile_count * plan.width**2  # three copies of the snapshots
    if constraints.count > _MOST_CONSTRAINTS or needed > min(hosts.gather(memory_limit())) / 4:
        return None
    frame, sums = Frame.of(plan, constraints), constraints.count
    terms = max(count * (count + 1) // 2, 2)
    more = min(2 * terms + 2, points - 1)

    def series(terms: int, *shape: int, dtype: Any = float) -> Any:
        return Series(np.zeros(shape, dtype), np.zeros((terms, *shape), dtype), np.zeros((terms, points + 1)))

    shape = plan.tile_count, plan.width, plan.width
    root = Triangular(
        tiles=series(more if plan.size < _FEW_NODES else terms, *shape, dtype=np.float32),
        directions=series(terms, sums, plan.noise_size),
        whitener=series(terms, sums, sums),
        stiffness=series(terms, len(frame.anchors)),
    )
    interpolant = Interpolant(np.zeros((points, count)), np.ones(count), Snapshot(series(more, plan.size), root))
    return InterpolatedTarget(model, solver, target.preconditioner, count, frame, interpolant)


@Program
def take_snapshot(target: InterpolatedTarget, theta: Array, noise: Array) -> tuple[Snapshot, Array]:
    """From a true factor. Also the squared distance, in sds, between its draw and the interpolant's from this noise."""
    model, solver, plan = target.model, target.solver, target.solver.plan
    setting, linear, site, _ = target.gaussian_model(theta)
    factor = solver.factor(model, setting, site.weight)
    on_fixed = jnp.matmul(linear.prior_precision, linear.prior_mean)
    mean = solver.solve_nodes(factor, site.slope_at(linear.offset), on_fixed)
    true = Snapshot(mean, Triangular.of(factor.cholesky, target.frame))
    both = jax.tree.map(lambda *pair: jnp.stack(pair), true, target.snapshot_at(theta))
    error = jnp.subtract(*lax.map(lambda each: each.mean + each.root(plan, target.frame, noise)[0], both))
    products = factor.cholesky.values * error[plan.rows] * error[plan.cols]
    return true, jnp.where(plan.rows == plan.cols, products, 2 * products).sum()


def interpolate(blank: InterpolatedTarget, devices: Sequence[jax.Device]) -> InterpolatedTarget | None:
    """None if it is too far from true factors at other points, in the bulk of the posterior or in its tails."""
    generator, preconditioner = np.random.default_rng(0), blank.preconditioner
    points, weights, checks = _design(blank, generator)
    noise = generator.standard_normal(blank.solver.plan.noise_size)

    def snapshots(target: InterpolatedTarget, thetas: np.ndarray) -> list[tuple[Snapshot, Array]]:
        workers = Workers(target, devices)
        return workers.map(lambda shared, theta: jax.device_get(take_snapshot(shared, theta, noise)), list(thetas))

    values = [snapshot for snapshot, _ in snapshots(blank, points)]
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(values)):
        return None
    metrics = Snapshot(1.0, Triangular(values[0].root.importance(blank.solver.plan), 1.0, 1.0, 1.0))  # type: ignore[arg-type]
    lengths = np.minimum(_LENGTH * preconditioner.scales, _LONGEST)
    target = dataclasses.replace(blank, interpolant=blank.interpolant.fitted(points, lengths, weights, values, metrics))
    del values
    typical, tails = np.split(np.array([misfit for _, misfit in snapshots(target, checks)]), 2)
    return target if np.median(typical) < _TYPICAL_MISFIT and tails.max() < _TAIL_MISFIT else None


def _design(target: InterpolatedTarget, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points that fill the posterior and a margin, their weights, and points to check at: typical, and then rare."""
    preconditioner, proposal = target.preconditioner, target.preconditioner.proposal
    components = generator.choice(len(proposal.weights), 2000, p=proposal.weights)
    normals = generator.standard_normal((2000, len(preconditioner.centre), 1))
    draws = np.asarray(proposal.means[components] + (proposal.roots[components] @ normals)[..., 0])
    draws = draws[components < len(proposal.weights) - 1]  # the widest component only guards against surprises
    log_densities = proposal.log_density(draws)
    order = np.argsort(-log_densities)
    draws, densities = draws[order], np.exp(log_densities[order] - log_densities.max())

    # Each point is the furthest from those before it, with a slight lean to where the posterior is.
    scaled, chosen = draws / preconditioner.scales, [0]
    distances = np.full(len(draws), np.inf)
    while len(chosen) < len(target.interpolant.points):
        distances = np.minimum(distances, ((scaled - scaled[chosen[-1]]) ** 2).sum(1))
        chosen.append(int(np.argmax(distances * densities**0.1)))
    others = np.delete(draws, chosen, 0)
    levels = np.r_[np.linspace(0.1, 0.8, _CHECKS), np.linspace(0.95, 0.99, _CHECKS)]
    return draws[chosen], densities[chosen] ** 0.5, others[(levels * len(others)).astype(int)]
