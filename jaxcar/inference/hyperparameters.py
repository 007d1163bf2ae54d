"""The hyperparameters as one unconstrained vector, theta, which is zero at their typical values."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to
from numpyro.distributions.transforms import IdentityTransform

from jaxcar.model.latent import Hyperparameter, LatentModel
from jaxcar.runtime.pytree import pytree


@pytree
class Setting:
    """A value of every hyperparameter."""

    effects: tuple[dict[str, Array], ...]
    family: dict[str, Array]
    coefficients: Array
    """The fixed effects whose priors are not Gaussian."""

    @classmethod
    def of(cls, model: LatentModel, values: list[Array]) -> "Setting":
        """From values in the order of `all_hyperparameters`."""
        remaining = iter(values)
        *effects, family = ({each.key: next(remaining) for each in group} for group in _groups(model))
        return cls(tuple(effects), family, jnp.array(list(remaining), float))

    def reported(self, model: LatentModel) -> Array:
        """The scalars that a fit reports, with correlations in place of their Cholesky factor."""
        scalars = [jnp.zeros(0)]
        for group, values in zip(_groups(model), (*self.effects, self.family), strict=True):
            for value in (values[each.key] for each in group):
                scalars.append((value @ value.T)[np.triu_indices(len(value), 1)] if value.ndim else value[None])
        return jnp.concatenate(scalars)


def _groups(model: LatentModel) -> list[tuple[Hyperparameter, ...]]:
    return [*(effect.hyperparameters for effect in model.effects), model.family_hyperparameters]


def all_hyperparameters(model: LatentModel) -> list[Hyperparameter]:
    return [each for group in (*_groups(model), model.coefficients.hyperparameters) for each in group]


def _size(hyperparameter: Hyperparameter) -> int:
    shape = np.shape(hyperparameter.typical)
    return math.comb(shape[0], 2) if shape else 1


def dimension(model: LatentModel) -> int:
    return sum(map(_size, all_hyperparameters(model)))


def constrain(model: LatentModel, theta: Array) -> tuple[Setting, Array]:
    """The hyperparameters at theta, and the log prior density of theta."""
    hyperparameters = all_hyperparameters(model)
    values, log_prior, start = [], jnp.zeros(()), 0
    for position, each in enumerate(hyperparameters):
        own = theta[start : start + _size(each)] if np.ndim(each.typical) else theta[start]
        start += _size(each)
        transform = biject_to(each.prior.support)
        if isinstance(transform, IdentityTransform):
            # A coefficient, whose column stands as far from the end of the design as it does from the end of theta.
            column = model.coefficients.design[:, position - len(hyperparameters)]
            slope = model.family.max_step() / jnp.sqrt(jnp.mean(column**2))
            shift = slope * own
        else:
            # Logs and logits have exponential tails where the data say little. Stretching makes those Gaussian.
            stretch = jnp.sqrt(1 + own**2 / 16)
            shift, slope = own * stretch, 2 * stretch - 1 / stretch
        free = transform.inv(each.typical) + shift
        values.append(transform(free))
        log_prior += each.prior.log_prob(values[-1]) + transform.log_abs_det_jacobian(free, values[-1])
        log_prior += jnp.log(slope).sum()
    return Setting.of(model, values), log_prior
