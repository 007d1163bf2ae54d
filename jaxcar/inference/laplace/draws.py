"""Joint draws from the Laplace approximation: theta from its posterior, then the Gaussian at the nearest point."""

import functools

import jax
import numpy as np
from jax import Array, lax

from jaxcar.inference.hyperparameters import setting_at
from jaxcar.inference.laplace.approximate import Approximation
from jaxcar.inference.laplace.integral import resample
from jaxcar.inference.laplace.points import Point, Problem
from jaxcar.inference.latent import quantities
from jaxcar.inference.posterior import SCALARS, Draws
from jaxcar.inference.sites import unpack
from jaxcar.inference.solvers.base import Solver
from jaxcar.inference.storage import thinning_for
from jaxcar.model.latent import LatentModel
from jaxcar.runtime.programs import Program
from jaxcar.runtime.workers import Workers

_COSTLY_WORK = 5e5
"""Beyond this, a batch of draws takes about a second."""


@Program
def report(model: LatentModel, thetas: Array) -> Array:
    """The reported hyperparameters at each theta."""
    return jax.vmap(lambda theta: model.reported(setting_at(model, theta)))(thetas)


@Program
def draw(
    model: LatentModel, solver: Solver, theta: Array, sites: Array, noise: Array, thinned: tuple[()] | None = None
) -> tuple[dict[str, Array], Array | None]:
    """A draw for each row of noise. If `thinned` is given, also the covariance of the coefficients."""
    setting = setting_at(model, theta)
    site = unpack(model.family, setting.family, sites)
    factor = solver.factor(model, setting, site.weight)
    mean = solver.mean(factor, model.linear(setting), site)
    draws = lax.map(
        lambda each: quantities(model, setting, mean.plus(each)), solver.draw(model, setting, factor, noise)
    )
    reported = model.coefficients.reported[:, : model.fixed]
    return draws, None if thinned is None else reported @ solver.fixed_covariance(model, factor) @ reported.T


def joint_draws(
    model: LatentModel,
    problem: Problem,
    workers: Workers[Problem],
    approximation: Approximation,
    hyperparameters: np.ndarray,
    shape: tuple[int, int],
    seed: int,
) -> Draws:
    """`model` is the problem's, unpadded. `hyperparameters` are those of the sample."""
    (chains, length), (padded, solver), points = shape, problem, approximation.integral.points
    thinning = thinning_for(model, chains, length)
    chosen = np.random.default_rng(seed).permutation(resample(approximation.sample.weights, chains * length))
    parents = approximation.sample.parents[chosen]
    batch = 4 if len(points) > 300 else 16
    # Where rows and effects are thinned out, the coefficients alone are drawn, along with a point's first batch.
    whole = np.arange(chains * length) % length % thinning == 0
    if thinning > 1 and solver.work > _COSTLY_WORK:
        parents = _in_full_batches(parents, whole, batch)
    tasks = []
    for parent in np.unique(parents).tolist():
        members, others = (np.flatnonzero((parents == parent) & (whole == kept)) for kept in (True, False))
        for start in range(0, max(len(members), 1), batch):
            tasks.append((points[parent], members[start : start + batch], others[: 0 if start else None]))
    values = {
        name: np.zeros((chains, len(range(0, length, 1 if name in SCALARS else thinning)), *each.shape[1:]))
        for name, each in padded.trim(points[0].cumulants).items()
    }

    def fill(problem: Problem, task: tuple[Point, np.ndarray, np.ndarray]) -> None:
        point, members, others = task
        generator = np.random.default_rng([seed, 1 + np.r_[members, others][0]])
        noise, real = np.zeros((batch, solver.draw_size)), np.asarray(solver.real_noise)
        noise[:, real] = generator.standard_normal((batch, real.sum()))
        block, covariance = draw(*problem, point.theta, point.sites, noise, () if thinning > 1 else None)
        real_part = padded.trim(jax.device_get(block))
        chain, position = np.divmod(members, length)
        for name, store in values.items():
            store[chain, position // (1 if name in SCALARS else thinning)] = real_part[name][: len(members)]
        if len(others) and len(mean := point.cumulants["coefficients"][0]):
            matrix = np.asarray(covariance)
            alone = generator.multivariate_normal(mean, matrix, len(others), check_valid="ignore", method="eigh")
            values["coefficients"][np.divmod(others, length)] = alone

    workers.run(functools.partial(fill, task=tasks[0]))  # alone, so that it compiles once
    workers.map(fill, tasks[1:])
    values["hyperparameters"] = hyperparameters[chosen].reshape(chains, length, hyperparameters.shape[1])
    return Draws(values, thinning)


def _in_full_batches(parents: np.ndarray, whole: np.ndarray, batch: int) -> np.ndarray:
    """Resample the points systematically, one for each batch, so that no solve is spent on padding."""
    order, resampled = np.argsort(parents, kind="stable"), parents.copy()
    batches = (np.cumsum(whole[order]) - 1).clip(0) // batch
    for members in np.split(order, np.flatnonzero(np.diff(batches)) + 1):
        resampled[members] = parents[members[len(members) // 2]]
    return resampled
