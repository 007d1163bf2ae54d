"""The hyperparameters as one unconstrained vector, theta, which is zero at their typical values."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcar.model.latent import Hyperparameter, LatentModel, Setting


def _free_shape(hyperparameter: Hyperparameter) -> tuple[int, ...]:
    return hyperparameter.prior.free_shape(np.shape(hyperparameter.typical))


def dimension(model: LatentModel) -> int:
    return sum(math.prod(_free_shape(each)) for each in model.hyperparameters)


def _values(model: LatentModel, theta: Array, jacobian: bool) -> tuple[list[Array], Array]:
    values, log_jacobian, start = [], jnp.zeros(()), 0
    # Logs and logits have exponential tails where the data say little. Stretching makes those Gaussian.
    stretch = jnp.sqrt(1 + theta**2 / 16)
    shifts, slopes = theta * stretch, 2 * stretch - 1 / stretch
    for position, each in enumerate(model.hyperparameters):
        shape = _free_shape(each)
        own, start = slice(start, start + math.prod(shape)), start + math.prod(shape)
        prior, shift, slope = each.prior, shifts[own].reshape(shape), slopes[own]
        if prior.unbounded:
            slope = jnp.broadcast_to(model.unit(position), shape)
            shift = slope * theta[own].reshape(shape)
        free = prior.unconstrain(each.typical) + shift
        values.append(prior.constrain(free))
        if jacobian:
            log_jacobian += jnp.sum(prior.log_jacobian(free, values[-1])) + jnp.log(slope).sum()
    return values, log_jacobian


def setting_at(model: LatentModel, theta: Array) -> Setting:
    return model.setting(_values(model, theta, jacobian=False)[0])


def constrain(model: LatentModel, theta: Array) -> tuple[Setting, Array]:
    """The hyperparameters at theta, and the log prior density of theta."""
    values, log_jacobian = _values(model, theta, jacobian=True)
    return model.setting(values), model.log_prior(values) + log_jacobian
