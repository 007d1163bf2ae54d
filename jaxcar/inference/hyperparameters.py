"""The hyperparameters as one unconstrained vector, theta, which is zero at their typical values."""

import math
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to
from numpyro.distributions.transforms import IdentityTransform, Transform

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


def _unpack(model: LatentModel, theta: Array) -> Iterator[tuple[Hyperparameter, Transform, Array, Array]]:
    """Each hyperparameter, the transform to its support, its value before that, and that value's slope in theta."""
    hyperparameters, start = all_hyperparameters(model), 0
    # Logs and logits have exponential tails where the data say little. Stretching makes those Gaussian.
    stretch = jnp.sqrt(1 + theta**2 / 16)
    shifts, slopes = theta * stretch, 2 * stretch - 1 / stretch
    for position, each in enumerate(hyperparameters):
        own = slice(start, start + _size(each)) if np.ndim(each.typical) else start
        start += _size(each)
        transform, shift, slope = biject_to(each.prior.support), shifts[own], slopes[own]
        if isinstance(transform, IdentityTransform):
            # A coefficient, whose column stands as far from the end of the design as it does from the end of theta.
            column = model.coefficients.design[:, position - len(hyperparameters)]
            slope = model.family.max_step() / jnp.sqrt(jnp.mean(column**2))
            shift = slope * theta[own]
        yield each, transform, transform.inv(each.typical) + shift, slope


def setting_at(model: LatentModel, theta: Array) -> Setting:
    return Setting.of(model, [transform(free) for _, transform, free, _ in _unpack(model, theta)])


def constrain(model: LatentModel, theta: Array) -> tuple[Setting, Array]:
    """The hyperparameters at theta, and the log prior density of theta."""
    values, log_prior = [], jnp.zeros(())
    for each, transform, free, slope in _unpack(model, theta):
        values.append(transform(free))
        log_prior += each.prior.log_prob(values[-1]) + transform.log_abs_det_jacobian(free, values[-1])
        log_prior += jnp.log(slope).sum()
    return Setting.of(model, values), log_prior
