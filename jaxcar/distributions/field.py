"""The NumPyro distribution of any `Precision`, and ICAR, which is the plainest."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample

from jaxcar import sparse
from jaxcar.distributions.base import Unbatched, is_concrete, per_node, real, require_graph
from jaxcar.distributions.icar import icar_precision
from jaxcar.distributions.precision import Parameters, Precision
from jaxcar.distributions.stable import SpatialDistribution, require_event_shape, same_rank
from jaxcar.distributions.support import GroupsSumToZero
from jaxcar.errors import InputError
from jaxcar.graph import Graph
from jaxcar.sparse.exact import plan_for

LOG_TWO_PI = math.log(2 * math.pi)


class GaussianField(SpatialDistribution):
    """A Gaussian with mean zero and precision Q / sigma^2, given that each of Q's groups sums to zero.

    The density is with respect to an orthonormal basis of that subspace. A precision that reads `sigma` gets the one
    in `parameters` if there is one, so that a field at unit scale can be multiplied by it later.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"sigma": constraints.positive}  # type: ignore[misc]
    reparametrized_params: ClassVar[list[str]] = ["sigma"]  # type: ignore[misc]
    pytree_data_fields: tuple[str, ...] = ("_matrix", "_plan", "_given", "sigma")

    def __init__(
        self,
        precision: Precision,
        sigma: Any = 1.0,
        parameters: Parameters | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        given = {name: value for name, value in (parameters or {}).items() if name in precision.reads}
        self.sigma, *values = same_rank(sigma, *given.values())
        self._matrix, self._given = Unbatched.of(precision), dict(zip(given, values, strict=True))
        # Analysed now, while the pattern is concrete: once it has passed into `jit` that is too late.
        pattern = precision.rows, precision.cols, self._factored_groups()
        self._plan = Unbatched.of(plan_for(*pattern)) if is_concrete(pattern) else None
        super().__init__(self._full_batch(), (precision.size,), validate_args=validate_args)

    @property
    def _precision(self) -> Precision:
        return self._matrix.get()

    def _batch_shapes(self) -> list[tuple[int, ...]]:
        return [*super()._batch_shapes(), *map(jnp.shape, self._given.values())]

    def _factored_groups(self) -> Any:
        return self._precision.groups

    def _parameters(self) -> dict[str, Any]:
        return {
            name: self._given[name] if name in self._given else getattr(self, name) for name in self._precision.reads
        }

    @property
    def support(self) -> constraints.Constraint:
        zero_sums = self._precision.zero_sums
        return GroupsSumToZero(zero_sums) if zero_sums else constraints.real_vector

    @validate_sample
    def log_prob(self, value: Any) -> Array:
        value, precision, parameters = jnp.asarray(real(value)), self._precision, self._parameters()
        require_event_shape(value, self)
        normaliser = precision.log_det(parameters) - precision.dimension * (LOG_TWO_PI + 2 * jnp.log(self.sigma))
        return (normaliser - precision.quadratic(value, parameters) / self.sigma**2) / 2

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return per_node(self.sigma) * self._unit_draws(key, (*sample_shape, *self._full_batch()))

    @property
    def variance(self) -> Array:
        return jnp.broadcast_to(per_node(self.sigma) ** 2 * self._unit_variances(), self.mean.shape)

    def entropy(self) -> Array:
        independent = self._precision.dimension * (1 + LOG_TWO_PI + 2 * jnp.log(self.sigma))
        return (independent - self._precision.log_det(self._parameters())) / 2

    def _unit_draws(self, key: Any, shape: tuple[int, ...]) -> Array:
        noise = jax.random.normal(key, (*shape, *self.event_shape))
        return _draw(self._precision, self._analysis(), self._parameters(), noise)

    def _unit_variances(self) -> Array:
        return _variances(self._precision, self._analysis(), self._parameters())

    def _analysis(self) -> sparse.Plan:
        if self._plan is None:
            raise InputError(
                "This field was built from a traced precision, and cannot be factored. Build it outside jit."
            )
        return self._plan.get()


def over_batch(function: Callable[..., Array], parameters: Parameters, *vectors: Array) -> Array:
    """Broadcast a function of scalar parameters and vectors. Work on the parameters alone is done once."""
    count = len(parameters)

    def one(*arguments: Array) -> Array:
        return function(dict(zip(parameters, arguments[:count], strict=True)), *arguments[count:])

    inputs = ["()"] * count + [f"(n{index})" for index in range(len(vectors))]
    return jnp.vectorize(one, signature=f"{','.join(inputs)}->(m)")(*parameters.values(), *vectors) if inputs else one()


def marginal_variances(factor: sparse.Factor) -> Array:
    plan, inverse = factor.plan, factor.selected_inverse()
    return jnp.zeros(plan.size, inverse.dtype).at[plan.rows].max(jnp.where(plan.rows == plan.cols, inverse, 0))


@jax.jit
def _draw(precision: Precision, plan: sparse.Plan, parameters: Parameters, noise: Array) -> Array:
    draws = over_batch(lambda at, z: sparse.cholesky(plan, precision.values(at)).draw(z), parameters, noise)
    # Centring again removes only rounding, which in float32 builds up on a large map.
    return precision.zero_sums.centre(draws) if precision.zero_sums else draws


@jax.jit
def _variances(precision: Precision, plan: sparse.Plan, parameters: Parameters) -> Array:
    return over_batch(lambda at: marginal_variances(sparse.cholesky(plan, precision.values(at))), parameters)


class ICAR(GaussianField):
    """A field with precision (D - W) / sigma^2, in the order of `graph.ids`.

    Each component of two or more areas sums to zero, and an island is normal with standard deviation `sigma`. With
    `scale`, each component is scaled so that the geometric mean of its marginal variances is sigma^2.

    Args:
        graph: the areas. Values are in the order of `graph.ids`.
        sigma: the scale.
        scale: False leaves the intrinsic field unscaled.
        validate_args: as in NumPyro.

    Example:
        numpyro.sample("field", ICAR(graph, 0.5))
    """

    def __init__(
        self, graph: Graph, sigma: Any = 1.0, scale: bool = True, *, validate_args: bool | None = None
    ) -> None:
        require_graph(graph, "ICAR")
        super().__init__(icar_precision(graph, scale), sigma, validate_args=validate_args)
