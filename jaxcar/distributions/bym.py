"""The sum of an ICAR field and independent noise, as one Gaussian vector (Besag, York and Mollie, 1991)."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample

from jaxcar import sparse
from jaxcar.distributions.base import Unbatched, per_node, real, require_graph
from jaxcar.distributions.field import ICAR, LOG_TWO_PI, over_batch
from jaxcar.distributions.precision import Parameters
from jaxcar.distributions.stable import SpatialDistribution, require_event_shape, same_rank
from jaxcar.graph import Graph
from jaxcar.sparse.operators import multiply_symmetric


class Convolution(SpatialDistribution):
    """Covariance a Q^- + b I, where Q^- is the covariance of an ICAR field. Subclasses say what a and b are."""

    support = constraints.real_vector
    pytree_data_fields: tuple[str, ...] = ("_icar",)

    def __init__(self, graph: Graph, scale: bool, validate_args: bool | None) -> None:
        require_graph(graph, type(self).__name__)
        self._icar = Unbatched.of(ICAR(graph, scale=scale, validate_args=False))
        super().__init__(self._full_batch(), (graph.n,), validate_args=validate_args)

    @property
    def _structured(self) -> ICAR:
        return self._icar.get()

    def _variances(self) -> tuple[Any, Any]:
        raise NotImplementedError

    @validate_sample
    def log_prob(self, value: Any) -> Array:
        value = jnp.asarray(real(value))
        require_event_shape(value, self)
        return _log_density(self._structured, *self._variances(), value)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        first, second = jax.random.split(key)
        structured, independent = (per_node(variance) ** 0.5 for variance in self._variances())
        field = self._structured.sample(first, (*sample_shape, *self._full_batch()))
        return field * structured + jax.random.normal(second, field.shape) * independent

    @property
    def variance(self) -> Array:
        structured, independent = map(per_node, self._variances())
        return self._structured.variance * structured + independent


@jax.jit
def _log_density(field: ICAR, structured: Array, independent: Array, value: Array) -> Array:
    """On centred vectors the covariance is Q^-1 (a I + b Q). Along each component's constant it is b."""
    precision, zero_sums = field._precision, field._precision.zero_sums
    rows, cols, entries = precision.rows, precision.cols, precision.values({})

    def one(at: Parameters, x: Array) -> Array:
        total = at["a"] + at["b"]
        factor = sparse.cholesky(field._analysis(), (at["a"] * (rows == cols) + at["b"] * entries) / total)
        centred = zero_sums.centre(x) if zero_sums else x
        terms = (multiply_symmetric(rows, cols, entries, centred) * factor.solve(centred)).sum() / total
        terms += factor.log_det() - precision.log_det({}) + precision.dimension * jnp.log(total)
        if zero_sums:
            terms += (zero_sums.totals(x) ** 2 / zero_sums.sizes).sum() / at["b"] + zero_sums.count * jnp.log(at["b"])
        return terms[None]

    return -(over_batch(one, {"a": structured, "b": independent}, value)[..., 0] + precision.size * LOG_TWO_PI) / 2


class BYM(Convolution):
    """sigma u + sigma_iid v, where u is `ICAR(graph, scale=scale)` and v is standard normal.

    Its density takes a sparse factorisation. Sampling u and v as two sites takes none, and is usually faster.

    Args:
        graph: the areas. Values are in the order of `graph.ids`.
        sigma, sigma_iid: the scales of the two parts.
        scale: False leaves the intrinsic field unscaled.
        validate_args: as in NumPyro.

    Example:
        numpyro.sample("field", BYM(graph, 0.5, 0.2))
    """

    arg_constraints: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        "sigma": constraints.positive,
        "sigma_iid": constraints.positive,
    }
    reparametrized_params: ClassVar[list[str]] = ["sigma", "sigma_iid"]  # type: ignore[misc]
    pytree_data_fields = ("sigma", "sigma_iid")

    def __init__(
        self, graph: Graph, sigma: Any, sigma_iid: Any, scale: bool = True, *, validate_args: bool | None = None
    ) -> None:
        self.sigma, self.sigma_iid = same_rank(sigma, sigma_iid)
        super().__init__(graph, scale, validate_args)

    def _variances(self) -> tuple[Any, Any]:
        return self.sigma**2, self.sigma_iid**2
