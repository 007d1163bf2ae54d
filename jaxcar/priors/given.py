"""A NumPyro distribution as a prior: whether it suits its parameter, and the form in which the engines take it.

Only a fit that has such a prior imports this, and so NumPyro.
"""

import math
from typing import Any

import jax
import numpy as np
import numpyro  # noqa: F401  (first: see jaxcar.runtime.lazy)
from jax import Array
from numpyro.distributions import LKJ, Delta, Distribution, ImproperUniform, LKJCholesky, Normal, biject_to, constraints

from jaxcar.errors import InputError
from jaxcar.priors.common import closed_form
from jaxcar.priors.correlation import CorrelationFactor
from jaxcar.priors.defaults import Prior, in_float64, show
from jaxcar.runtime.pytree import pytree, static


@pytree
class _Fields:
    """A distribution's fields by name. NumPyro's own order changes with the hash seed, and the program with it."""

    data: dict[str, Any]
    kind: type[Distribution] = static()
    settings: tuple[tuple[str, Any], ...] = static()


def _taken_apart(node: Any) -> Any:
    kind = type(node)
    if not isinstance(node, Distribution) or kind.tree_flatten is not Distribution.tree_flatten:
        return node
    values, settings = node.tree_flatten()
    data = dict(zip(kind.gather_pytree_data_fields(), values, strict=True))
    named = sorted(zip(kind.gather_pytree_aux_fields(), settings, strict=True), key=lambda pair: pair[0])
    return _Fields(
        jax.tree.map(_taken_apart, data, is_leaf=lambda each: isinstance(each, Distribution)), kind, (*named,)
    )


def _put_together(node: Any) -> Any:
    if not isinstance(node, _Fields):
        return node
    data = jax.tree.map(_put_together, node.data, is_leaf=lambda each: isinstance(each, _Fields))
    settings = tuple(map(dict(node.settings).get, node.kind.gather_pytree_aux_fields()))
    return node.kind.tree_unflatten(settings, tuple(map(data.get, node.kind.gather_pytree_data_fields())))


@pytree
class _Given(Prior):
    fields: Any

    @property
    def distribution(self) -> Any:
        return _put_together(self.fields)

    @property
    def unbounded(self) -> bool:
        return isinstance(_elementwise(self.distribution.support), type(constraints.real))

    def log_prob(self, value: Any) -> Array:
        return self.distribution.log_prob(value)

    @property
    def _transform(self) -> Any:
        return biject_to(self.distribution.support)

    def constrain(self, free: Array) -> Array:
        return self._transform(free)

    def unconstrain(self, value: Any) -> Array:
        return self._transform.inv(value)

    def log_jacobian(self, free: Array, value: Array) -> Array:
        return self._transform.log_abs_det_jacobian(free, value)

    def free_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return self._transform.inverse_shape(shape) if shape else ()

    def reported(self, value: Array) -> Array:
        """Correlations in place of their Cholesky factor."""
        if isinstance(self.distribution.support, type(constraints.corr_cholesky)):
            return (value @ value.T)[np.triu_indices(len(value), 1)]
        return value.ravel()

    def __repr__(self) -> str:
        return describe(self.distribution)


def as_prior(distribution: Distribution) -> Prior:
    """jaxcar's own then share their programs with the defaults."""
    own = vars(type(distribution)).get("as_prior", closed_form)
    return own(distribution) or _Given(_taken_apart(distribution))


def checked(name: str, prior: Any) -> Distribution:
    if not isinstance(prior, Distribution):
        raise InputError(
            f"The prior for {name!r} must be a NumPyro distribution, such as "
            f"numpyro.distributions.Normal(0, 1), not {prior!r}."
        )
    return jax.tree.map(in_float64, prior)


def _elementwise(support: Any) -> Any:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def describe(prior: Distribution) -> str:
    if type(prior).__module__.startswith("jaxcar."):
        return repr(prior)
    values = {name: getattr(prior, name, None) for name in prior.arg_constraints}
    parts = [f"{name}={show(value)}" for name, value in values.items() if value is not None]
    base = getattr(prior, "base_dist", None)
    if isinstance(base, Distribution) and (not parts or "Truncated" in type(prior).__name__):
        parts.insert(0, describe(base))
    return f"{type(prior).__name__}({', '.join(parts)})"


def scalar_support(name: str, prior: Distribution) -> tuple[float, float]:
    """The ends of the support of a prior for one number."""
    if prior.batch_shape or prior.event_shape:
        raise InputError(
            f"The prior for {name!r} has shape {prior.shape()}, but must be for a single number. "
            "Give each parameter its own entry in priors."
        )
    support = _elementwise(prior.support)
    if isinstance(prior, Delta) or support is None or support.is_discrete:
        raise InputError(
            f"The prior for {name!r} must be continuous, and {type(prior).__name__} is not. "
            "To hold a parameter at a value, give it a narrow Uniform."
        )
    low, high = float(getattr(support, "lower_bound", -math.inf)), float(getattr(support, "upper_bound", math.inf))
    bounded_at_infinity = hasattr(support, "upper_bound") and hasattr(support, "lower_bound") and high - low == math.inf
    if not low < high or bounded_at_infinity or any(np.isnan(leaf).any() for leaf in jax.tree.leaves(prior)):
        raise InputError(
            f"The prior for {name!r}, {describe(prior)}, is not a distribution. Check its arguments; leave out an "
            "infinite bound, and for a flat prior use ImproperUniform."
        )
    return low, high


def require_range(name: str, prior: Distribution, bounds: tuple[float, float]) -> tuple[float, float]:
    low, high = scalar_support(name, prior)
    if low < bounds[0] or high > bounds[1]:
        example = "HalfNormal, Exponential or Gamma" if math.isinf(bounds[1]) else "Beta or Uniform"
        raise InputError(
            f"The prior for {name!r}, {describe(prior)}, covers ({low:g}, {high:g}), but the parameter lies in "
            f"({bounds[0]:g}, {bounds[1]:g}). Use one such as {example}, or truncate it."
        )
    return low, high


def correlation_prior(name: str, prior: Distribution, dimension: int) -> Distribution:
    if not isinstance(prior, LKJ | LKJCholesky) or prior.batch_shape or prior.event_shape[0] != dimension:
        raise InputError(
            f"The prior for {name!r} must be one LKJ of dimension {dimension}, such as LKJ({dimension}, 2.0), "
            f"not {type(prior).__name__} of shape {prior.shape()}."
        )
    factor = prior.base_dist if isinstance(prior, LKJ) else prior
    return CorrelationFactor(dimension, float(factor.concentration))  # type: ignore[attr-defined]


def coefficient_kind(name: str, prior: Distribution) -> str:
    unbounded = np.isinf(scalar_support(name, prior)).all()
    if type(prior) is Normal:
        if not (np.isfinite(prior.loc) and 0 < prior.scale < np.inf):
            raise InputError(f"The prior for {name!r}, {describe(prior)}, needs a finite mean and a positive scale.")
        return "normal"
    return "flat" if isinstance(prior, ImproperUniform) and unbounded else "other"
