"""Priors for a standard deviation."""

import copy
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, Exponential, constraints
from numpyro.distributions.batch_util import promote_batch_shape
from numpyro.distributions.util import validate_sample

from jaxcar.distributions.base import is_concrete
from jaxcar.distributions.stable import StableDistribution
from jaxcar.errors import InputError
from jaxcar.priors.common import PowerGamma, closed_form
from jaxcar.priors.defaults import PenalisedScale, show


def pc_scale(upper: float = 1.0, probability: float = 0.01) -> Distribution:
    """The penalised-complexity prior for a scale: the exponential with P(sigma > upper) = probability.

    Args:
        upper, probability: a value of sigma, and the probability of lying above it.

    Returns:
        A NumPyro distribution of sigma.

    Example:
        priors = {"bym2(id).sigma": jc.priors.pc_scale(0.5, 0.05)}
    """
    if not (0 < upper < math.inf and 0 < probability < 1):
        raise InputError(f"pc_scale needs upper > 0 and 0 < probability < 1, not {upper} and {probability}.")
    return _PenalisedScale(float(upper), float(probability))


def on_variance(distribution: Distribution) -> Distribution:
    """The prior on a scale sigma under which sigma^2 has this distribution.

    Args:
        distribution: of the variance.

    Returns:
        A NumPyro distribution of sigma.

    Example:
        jc.priors.on_variance(dist.InverseGamma(1, 0.01))
    """
    return _OnPower(distribution, 2)


def on_precision(distribution: Distribution) -> Distribution:
    """The prior on a scale sigma under which 1 / sigma^2 has this distribution.

    Args:
        distribution: of the precision.

    Returns:
        A NumPyro distribution of sigma.

    Example:
        jc.priors.on_precision(dist.Gamma(1, 0.01))
    """
    return _OnPower(distribution, -2)


class _PenalisedScale(StableDistribution, Exponential):
    pytree_data_fields = ("upper", "probability")

    def __init__(self, upper: float, probability: float) -> None:
        self.upper, self.probability = np.float64(upper), np.float64(probability)
        super().__init__(-np.log(self.probability) / self.upper)  # type: ignore[arg-type]

    def as_prior(self) -> PenalisedScale:
        return PenalisedScale(self.rate, self.upper, self.probability)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        return repr(self.as_prior())


class _OnPower(StableDistribution):
    """sigma^power has the base distribution."""

    pytree_data_fields = ("base", "_support")
    pytree_aux_fields = ("power",)

    def __init__(self, base: Distribution, power: int) -> None:
        self.base, self.power = base, power
        if not isinstance(base, Distribution):
            raise InputError(f"{self._name} takes a NumPyro distribution, such as Gamma(1, 0.01), not {base!r}.")
        self._support = self._carry_over(base.support)
        super().__init__(base.batch_shape)

    @property
    def _name(self) -> str:
        return "on_variance" if self.power > 0 else "on_precision"

    def _carry_over(self, support: Any) -> constraints.Constraint:
        while isinstance(support, constraints.independent):
            support = support.base_constraint
        lower, upper = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
        if self.base.event_shape or support.is_discrete or (is_concrete(lower) and (np.asarray(lower) < 0).any()):
            raise InputError(
                f"{self._name} needs a continuous distribution of one positive number, and "
                f"{type(self.base).__name__} has support {self.base.support}. Use one such as Gamma or HalfNormal."
            )
        with np.errstate(divide="ignore"):
            ends = [(np.asarray(end, float) if is_concrete(end) else end) ** (1 / self.power) for end in (lower, upper)]
        lower, upper = ends if self.power > 0 else ends[::-1]
        if not (is_concrete(upper) and np.isinf(upper).all()):
            return constraints.interval(lower, upper)
        return constraints.positive if is_concrete(lower) and not lower.any() else constraints.greater_than(lower)

    @validate_sample
    def log_prob(self, value: Any) -> Array:
        value = jnp.asarray(value, jnp.result_type(value, 0.0))
        return self.base.log_prob(value**self.power) + math.log(2) + (self.power - 1) * jnp.log(value)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        draws = jnp.asarray(self.base.sample(key, sample_shape))
        # A vague gamma underflows to zero in about half of its draws.
        limits = jnp.finfo(draws.dtype)
        return jnp.clip(draws, limits.tiny, limits.max) ** (1 / self.power)

    def cdf(self, value: Any) -> Any:
        below = self.base.cdf(jnp.asarray(value, jnp.result_type(value, 0.0)) ** self.power)
        return below if self.power > 0 else 1 - below

    def icdf(self, q: Any) -> Any:
        return self.base.icdf(q if self.power > 0 else 1 - q) ** (1 / self.power)

    def as_prior(self) -> PowerGamma | None:
        if isinstance(base := closed_form(self.base), PowerGamma):
            return PowerGamma.of(float(base.shape), float(base.rate), float(base.power) * self.power)
        return None

    def __repr__(self) -> str:
        base = self.base
        if isinstance(base, StableDistribution):
            return f"{self._name}({base!r})"
        arguments = ", ".join(f"{name}={show(getattr(base, name, None))}" for name in base.arg_constraints)
        return f"{self._name}({type(base).__name__}({arguments}))"


@promote_batch_shape.register
def _with_axes_of_scan(prior: _OnPower) -> _OnPower:
    promoted = copy.copy(prior)
    promoted.base = promote_batch_shape(prior.base)
    promoted._batch_shape = promoted.base.batch_shape
    return promoted
