"""Several fields on one graph, correlated with one another."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample

from jaxcar.distributions.base import is_concrete, real, require_graph
from jaxcar.distributions.field import ICAR
from jaxcar.distributions.proper import Leroux
from jaxcar.distributions.stable import SpatialDistribution, require_event_shape, same_rank
from jaxcar.distributions.support import GroupsSumToZero
from jaxcar.errors import InputError
from jaxcar.graph import Graph


class MCAR(SpatialDistribution):
    """An (areas, fields) matrix U L', where L L' is the covariance between the fields.

    The columns of U are independent: `ICAR(graph, scale=scale)`, or `Leroux(graph, 1, rho)` if `rho` is given.
    Give either `covariance` or its lower Cholesky factor `scale_tril`.

    Args:
        graph: the areas. Values are in the order of `graph.ids`.
        covariance, scale_tril: between the fields; give one.
        rho: for Leroux fields, their shared dependence.
        scale: False leaves the intrinsic field unscaled.
        validate_args: as in NumPyro.

    Example:
        numpyro.sample("field", MCAR(graph, jnp.array([[1.0, 0.5], [0.5, 2.0]])))
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"scale_tril": constraints.lower_cholesky}  # type: ignore[misc]
    reparametrized_params: ClassVar[list[str]] = ["scale_tril"]  # type: ignore[misc]
    pytree_data_fields = ("scale_tril", "_column")

    def __init__(
        self,
        graph: Graph,
        covariance: Any = None,
        rho: Any = None,
        *,
        scale_tril: Any = None,
        scale: bool = True,
        validate_args: bool | None = None,
    ) -> None:
        require_graph(graph, "MCAR")
        factor = _cholesky_factor(covariance, scale_tril)
        unit = np.ones((1,) * max(factor.ndim - 2, 0 if rho is None else np.ndim(real(rho))))
        self.scale_tril = same_rank(factor, unit[..., None, None])[0]
        self._column = (
            ICAR(graph, unit, scale, validate_args=False)
            if rho is None
            else Leroux(graph, unit, rho, validate_args=False)
        )
        super().__init__(self._full_batch(), (graph.n, factor.shape[-1]), validate_args=validate_args)

    def _batch_shapes(self) -> list[tuple[int, ...]]:
        return [self.scale_tril.shape[:-2], *self._column._batch_shapes()]

    @property
    def support(self) -> constraints.Constraint:
        zero_sums = self._column._precision.zero_sums
        return GroupsSumToZero(zero_sums, 2) if zero_sums else constraints.real_matrix

    @validate_sample
    def log_prob(self, value: Any) -> Array:
        value, factor = jnp.asarray(real(value)), jnp.asarray(self.scale_tril)
        require_event_shape(value, self)
        inverse = solve_triangular(factor, jnp.broadcast_to(jnp.eye(factor.shape[-1]), factor.shape), lower=True)
        columns = jnp.matmul(value, inverse.mT, precision="highest")
        columns = jnp.broadcast_to(columns, jnp.broadcast_shapes(columns.shape, (*self._full_batch(), 1, 1)))
        log_det = jnp.log(jnp.diagonal(factor, axis1=-2, axis2=-1)).sum(-1)
        return self._column.log_prob(jnp.moveaxis(columns, -1, 0)).sum(0) - self._column._precision.dimension * log_det

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        columns = self._column._unit_draws(key, (self.event_shape[1], *sample_shape, *self._full_batch()))
        return jnp.matmul(jnp.moveaxis(columns, 0, -1), self.scale_tril.mT, precision="highest")

    @property
    def variance(self) -> Array:
        return self._column.variance[..., None] * (self.scale_tril**2).sum(-1)[..., None, :]


def _cholesky_factor(covariance: Any, scale_tril: Any) -> Any:
    if (covariance is None) == (scale_tril is None):
        raise InputError("MCAR needs the covariance between its fields: give one of covariance and scale_tril.")
    matrix = real(scale_tril if covariance is None else covariance)
    shape = jnp.shape(matrix)
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise InputError(f"MCAR needs a square matrix with a row for each field, not one of shape {shape}.")
    if covariance is None:
        return matrix
    if is_concrete(matrix):
        known = np.asarray(matrix)
        if not (constraints.real_matrix(known).all() and np.allclose(known, known.mT, atol=1e-6 * np.abs(known).max())):
            raise InputError("MCAR's covariance must be finite and symmetric. Pass a Cholesky factor as scale_tril.")
        if (np.linalg.eigvalsh(known) <= 0).any():
            raise InputError("MCAR's covariance is not positive definite. Check its correlations, or drop a field.")
    return jnp.linalg.cholesky(matrix)
