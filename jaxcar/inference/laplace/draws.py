"""Joint draws from the Laplace approximation: theta from its posterior, then the Gaussian at the nearest point."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcar.inference.conditional import Latent, condition
from jaxcar.inference.hyperparameters import setting_at
from jaxcar.inference.laplace.approximate import Approximation
from jaxcar.inference.laplace.integral import resample
from jaxcar.inference.laplace.points import Problem
from jaxcar.inference.layout import Layout
from jaxcar.inference.posterior import SCALARS, Draws
from jaxcar.inference.quantities import quantities
from jaxcar.inference.sites import unpack
from jaxcar.inference.storage import thinning_for
from jaxcar.model.latent import LatentModel
from jaxcar.runtime.programs import Program
from jaxcar.runtime.workers import Workers


@Program
def report(model: LatentModel, thetas: Array) -> Array:
    """The reported hyperparameters at each theta."""
    return jax.vmap(lambda theta: setting_at(model, theta).reported(model))(thetas)


@Program
def draw(model: LatentModel, layout: Layout, theta: Array, sites: Array, noise: Array) -> dict[str, Array]:
    setting = setting_at(model, theta)
    site = unpack(model.family, setting.family, sites)
    conditional = condition(model, layout, setting, site.weight)
    mean, root = conditional.mean(model, layout, site), conditional.factor(layout).root()

    def one(noise: Array) -> dict[str, Array]:
        nodes, independent = jnp.split(noise, [layout.plan.size])
        deviation = conditional.latent(layout, root(nodes), independent * lax.rsqrt(conditional.pivots))
        return quantities(model, layout, setting, conditional.linear, Latent(*map(jnp.add, mean, deviation)))

    return lax.map(one, noise)


def joint_draws(
    problem: Problem,
    workers: Workers[Problem],
    approximation: Approximation,
    hyperparameters: np.ndarray,
    shape: tuple[int, int],
    seed: int,
) -> Draws:
    """`hyperparameters` are those of the cloud."""
    (chains, length), (model, layout), points = shape, problem, approximation.integral.points
    thinning = thinning_for(model, chains, length)
    chosen = np.random.default_rng(seed).permutation(resample(approximation.cloud.weights, chains * length))
    parents = approximation.cloud.parents[chosen]
    batch = 4 if len(points) > 300 else 16
    tasks = [
        members[start : start + batch]
        for members in (np.flatnonzero(parents == parent) for parent in np.unique(parents))
        for start in range(0, len(members), batch)
    ]
    values = {
        name: np.zeros((chains, len(range(0, length, 1 if name in SCALARS else thinning)), *each.shape[1:]))
        for name, each in points[0].cumulants.items()
    }

    def fill(problem: Problem, members: np.ndarray) -> None:
        point = points[parents[members[0]]]
        noise = np.random.default_rng([seed, 1 + members[0]]).standard_normal((batch, layout.noise_size))
        block = draw(*problem, point.theta, point.sites, noise)
        chain, position = np.divmod(members, length)
        for name, store in values.items():
            stride = 1 if name in SCALARS else thinning
            kept = np.flatnonzero(position % stride == 0)
            store[chain[kept], position[kept] // stride] = np.asarray(block[name])[kept]

    workers.run(functools.partial(fill, members=tasks[0]))  # alone, so that it compiles once
    workers.map(fill, tasks[1:])
    values["hyperparameters"] = hyperparameters[chosen].reshape(chains, length, hyperparameters.shape[1])
    return Draws(values, thinning)
