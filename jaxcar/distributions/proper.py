"""Fields whose precision becomes singular as rho nears 1: CAR, Leroux and SAR.

What vanishes is the precision of each component's level. So Q is factored with the components centred, where it stays
well conditioned, and the levels are drawn apart. That keeps draws exact near rho = 1, in float32 too.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from jaxcar import sparse
from jaxcar.distributions.base import Unbatched, require_below_one, require_graph
from jaxcar.distributions.car import car_precision
from jaxcar.distributions.field import GaussianField, marginal_variances, over_batch
from jaxcar.distributions.leroux import leroux_precision
from jaxcar.distributions.precision import Parameters, ProperPrecision
from jaxcar.distributions.sar import sar_precision
from jaxcar.distributions.stable import same_rank
from jaxcar.graph import Graph
from jaxcar.graph.laplacian import component_groups
from jaxcar.sparse.operators import gather, segment_sum


class ProperField(GaussianField):
    arg_constraints: ClassVar[dict[str, Any]] = {"sigma": constraints.positive, "rho": constraints.open_interval(-1, 1)}
    reparametrized_params: ClassVar[list[str]] = ["sigma", "rho"]
    pytree_data_fields = ("rho", "_components")

    def __init__(self, graph: Graph, precision: ProperPrecision, sigma: Any, rho: Any, validate: bool | None) -> None:
        sigma, self.rho = same_rank(sigma, rho)
        self._components = Unbatched.of(np.asarray(graph.component_labels, np.int32))
        super().__init__(precision, sigma, validate_args=validate)

    def _factored_groups(self) -> Any:
        return component_groups(self._components.get())

    def _unit_draws(self, key: Any, shape: tuple[int, ...]) -> Array:
        noise = jax.random.normal(key, (2, *shape, *self.event_shape))
        return _draw(self._precision, self._analysis(), self._components.get(), self._with_complement(), noise)

    def _unit_variances(self) -> Array:
        return _variances(self._precision, self._analysis(), self._components.get(), self._with_complement())

    def _with_complement(self) -> Parameters:
        return {"rho": self.rho, "complement": 1 - self.rho}


def _split(
    precision: ProperPrecision, plan: sparse.Plan, components: Array, at: Parameters
) -> tuple[sparse.Factor, Array, Array]:
    """The centred field's factor, each node's loading on its component's level, and which nodes have only a level."""

    def total(terms: Array) -> Array:
        return gather(segment_sum(terms, components, plan.size), components)

    island = total(jnp.ones(plan.size)) == 1
    values = precision.values(at)
    factor = sparse.cholesky(plan, jnp.where(island[plan.rows], 1, values))
    sums = precision.row_sums(at["rho"], at["complement"])
    direction = 1 - jnp.where(island, 0, factor.solve(sums))
    return factor, direction / jnp.sqrt(total(sums * direction)), island


@jax.jit
def _draw(
    precision: ProperPrecision, plan: sparse.Plan, components: Array, parameters: Parameters, noise: Array
) -> Array:
    def one(at: Parameters, within: Array, between: Array) -> Array:
        factor, loading, island = _split(precision, plan, components, at)
        return jnp.where(island, 0, factor.draw(within)) + loading * between[components]

    return over_batch(one, parameters, *noise)


@jax.jit
def _variances(precision: ProperPrecision, plan: sparse.Plan, components: Array, parameters: Parameters) -> Array:
    def one(at: Parameters) -> Array:
        factor, loading, island = _split(precision, plan, components, at)
        return jnp.where(island, 0, marginal_variances(factor)) + loading**2

    return over_batch(one, parameters)


class CAR(ProperField):
    """A field with precision (D - rho W) / sigma^2, for -1 < rho < 1. An island has variance sigma^2.

    Args:
        graph: the areas. Values are in the order of `graph.ids`.
        sigma, rho: the scale and the dependence.
        validate_args: as in NumPyro.

    Example:
        numpyro.sample("field", CAR(graph, 0.5, rho=0.9))
    """

    def __init__(self, graph: Graph, sigma: Any, rho: Any, *, validate_args: bool | None = None) -> None:
        require_graph(graph, "CAR")
        require_below_one(rho, "rho", "CAR", signed=True, at_one="the precision is singular: use ICAR.")
        super().__init__(graph, car_precision(graph), sigma, rho, validate_args)


class Leroux(ProperField):
    """A field with precision (rho (D - W) + (1 - rho) I) / sigma^2, for 0 <= rho < 1. Nothing sums to zero.

    Args:
        graph: the areas. Values are in the order of `graph.ids`.
        sigma, rho: the scale and the dependence.
        validate_args: as in NumPyro.

    Example:
        numpyro.sample("field", Leroux(graph, 0.5, rho=0.9))
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"sigma": constraints.positive, "rho": constraints.unit_interval}

    def __init__(self, graph: Graph, sigma: Any, rho: Any, *, validate_args: bool | None = None) -> None:
        require_graph(graph, "Leroux")
        require_below_one(rho, "rho", "Leroux", signed=False, at_one="the precision is singular: use ICAR.")
        super().__init__(graph, leroux_precision(graph), sigma, rho, validate_args)


class SAR(ProperField):
    """The field x = rho W x + sigma e, for standard normal e and -1 < rho < 1.

    W is the graph's weights, which may be asymmetric, with each row divided by its sum. An island has a row of zeros.

    Args:
        graph: the areas. Values are in the order of `graph.ids`.
        sigma, rho: the scale and the dependence.
        validate_args: as in NumPyro.

    Example:
        numpyro.sample("field", SAR(graph, 0.5, rho=0.7))
    """

    def __init__(self, graph: Graph, sigma: Any, rho: Any, *, validate_args: bool | None = None) -> None:
        require_graph(graph, "SAR")
        require_below_one(
            rho, "rho", "SAR", signed=True, at_one="the precision is singular: ICAR is an intrinsic field."
        )
        super().__init__(graph, sar_precision(graph), sigma, rho, validate_args)
