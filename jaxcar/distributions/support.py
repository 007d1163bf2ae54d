"""NumPyro's constraint and bijection for vectors whose groups each sum to zero."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints, transforms

from jaxcar.distributions.zero_sum import ZeroSums


class _OverGroups:
    """The nodes lie along the first of the last `event_dim` axes."""

    def __init__(self, zero_sums: ZeroSums, event_dim: int = 1) -> None:
        self.zero_sums, self._event_dim = zero_sums, event_dim

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.zero_sums,), (("zero_sums",), {"_event_dim": self._event_dim})

    def eq(self, other: Any, static: bool = False) -> Any:
        if type(other) is not type(self) or other._event_dim != self._event_dim:
            return False
        ours, theirs = self.zero_sums.labels, other.zero_sums.labels
        return ours is theirs or (np if static else jnp).array_equal(ours, theirs)

    def _nodes_last(self, array: Any) -> Array:
        return jnp.swapaxes(array, -1, -self._event_dim)


class GroupsSumToZero(_OverGroups, constraints.Constraint):
    @property
    def event_dim(self) -> int:  # type: ignore[override]
        return self._event_dim

    def __call__(self, x: Any) -> Array:
        return self.zero_sums.holds(self._nodes_last(x)).all(tuple(range(1 - self._event_dim, 0)))

    def __repr__(self) -> str:
        return f"GroupsSumToZero(groups={self.zero_sums.count})"

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.zeros_like(prototype)


class ZeroSumEmbedding(_OverGroups, transforms.Transform):
    @property
    def domain(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, self._event_dim)

    @property
    def codomain(self) -> constraints.Constraint:
        return GroupsSumToZero(self.zero_sums, self._event_dim)

    def __call__(self, x: Any) -> Array:
        return self._nodes_last(self.zero_sums.embed(self._nodes_last(x)))

    def _inverse(self, y: Any) -> Array:
        return self._nodes_last(self.zero_sums.coordinates(self._nodes_last(y)))

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return jnp.zeros_like(x, shape=x.shape[: -self._event_dim])

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return self._resized(shape, self.zero_sums.count)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return self._resized(shape, -self.zero_sums.count)

    def _resized(self, shape: tuple[int, ...], change: int) -> tuple[int, ...]:
        axis = len(shape) - self._event_dim
        return (*shape[:axis], shape[axis] + change, *shape[axis + 1 :])


@transforms.biject_to.register(GroupsSumToZero)
def _biject_to_zero_sums(constraint: GroupsSumToZero) -> ZeroSumEmbedding:
    return ZeroSumEmbedding(constraint.zero_sums, constraint.event_dim)
