"""The bases of jaxcar's NumPyro distributions."""

from typing import Any, NoReturn, Self

import jax
import jax.numpy as jnp
from numpyro.distributions import Distribution
from numpyro.distributions.util import promote_shapes

from jaxcar.distributions.base import real
from jaxcar.errors import InputError


class StableDistribution(Distribution):
    """A distribution that is the same in every process, to the compile cache and to a checkpoint."""

    _arguments: tuple[tuple[object, ...], dict[str, object]]
    """What it was made from, without the tables that were computed from that. Empty once it has been flattened."""

    def __new__(cls, *arguments: object, **options: object) -> Self:
        distribution = super().__new__(cls)
        distribution._arguments = arguments, options
        return distribution

    @classmethod
    def gather_pytree_data_fields(cls) -> tuple[str, ...]:
        # NumPyro takes its order from a set, so it changes with the hash seed.
        return tuple(sorted(super().gather_pytree_data_fields()))


class SpatialDistribution(StableDistribution):
    """A Gaussian with mean zero. Its parameters have equally many batch axes, and its tables are `Unbatched`.

    So `scan` and `vmap`, which put an axis in front of every leaf, make it a batch of distributions.
    """

    def _batch_shapes(self) -> list[tuple[int, ...]]:
        return [jnp.shape(getattr(self, name)) for name in self.arg_constraints]

    def _full_batch(self) -> tuple[int, ...]:
        """`batch_shape` with the axes of a `vmap`, which NumPyro leaves out of it."""
        return jnp.broadcast_shapes(*self._batch_shapes())

    @property
    def mean(self) -> jax.Array:
        return jnp.zeros((*self._full_batch(), *self.event_shape))

    @property
    def loc(self) -> NoReturn:
        raise AttributeError(
            f"{type(self).__name__} has no loc or scale, so LocScaleReparam cannot rebuild it. For the non-centred "
            "form, sample the field with sigma = 1 and multiply the result by sigma."
        )


def same_rank(*parameters: Any) -> list[Any]:
    """The parameters as `real` arrays, with leading axes of length one where they had fewer than the others."""
    return list(promote_shapes(*map(real, parameters)))


def require_event_shape(value: Any, distribution: Distribution) -> None:
    """The gathers do not check their bounds, so a short vector would give a wrong number."""
    shape = distribution.event_shape
    if jnp.shape(value)[-len(shape) :] != shape:
        raise InputError(
            f"{type(distribution).__name__} takes values whose shape ends in {shape}, not {jnp.shape(value)}. "
            "Give every area of the graph a value, in the order of graph.ids."
        )
