"""The penalised-complexity prior for BYM2's phi, as a NumPyro distribution."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from jaxcar.distributions.base import require_graph
from jaxcar.distributions.stable import StableDistribution
from jaxcar.errors import InputError
from jaxcar.graph import Graph
from jaxcar.priors.distance import HALVINGS, PenalisedMixing, cut_exponential


def pc_mixing(graph: Graph, upper: float = 0.5, probability: float = 2 / 3) -> Distribution:
    """The penalised-complexity prior for BYM2's phi on this graph, with P(phi < upper) = probability.

    Args:
        graph: the fit's graph.
        upper, probability: a value of phi, and the probability of lying below it.

    Returns:
        A NumPyro distribution of phi.

    Example:
        priors = {"bym2(id).phi": jc.priors.pc_mixing(graph, 0.5, 0.5)}
    """
    require_graph(graph, "pc_mixing")
    if not (0 < upper < 1 and 0 < probability < 1):
        raise InputError(f"pc_mixing needs upper and probability between 0 and 1, not {upper} and {probability}.")
    return _PenalisedMixing(graph, float(upper), float(probability))


class _PenalisedMixing(StableDistribution):
    arg_constraints: ClassVar[dict[str, Any]] = {"rate": constraints.real}  # type: ignore[misc]
    """In `scan`, NumPyro finds the batch's axes from these."""
    support = constraints.unit_interval
    pytree_data_fields = ("series", "at_one", "rate", "upper", "probability")

    def __init__(self, graph: Graph, upper: float, probability: float) -> None:
        prior = PenalisedMixing.of(graph, upper, probability)
        self.series, self.at_one, self.rate = prior.series, prior.at_one, prior.rate
        self.upper, self.probability = prior.upper, prior.probability
        super().__init__()

    def as_prior(self) -> PenalisedMixing:
        return PenalisedMixing(self.series, self.at_one, self.rate, self.upper, self.probability)

    @validate_sample
    def log_prob(self, value: Any) -> Array:
        return self._log_density(jnp.asarray(value, jnp.result_type(value, 0.0)))

    @jax.jit
    def _log_density(self, phi: Array) -> Array:
        return self.as_prior().log_prob(phi)

    @jax.jit
    def cdf(self, value: Any) -> Array:
        return cut_exponential(self.as_prior().distance(jnp.clip(value, 0.0, 1.0)), self.rate, jnp)

    @jax.jit
    def icdf(self, q: Any) -> Array:
        def halve(step: Array, logit: Array) -> Array:
            return logit + jnp.where(self.cdf(jax.nn.sigmoid(logit)) < q, 20.0, -20.0) * 0.5**step

        phi = jax.nn.sigmoid(lax.fori_loop(0, HALVINGS, halve, jnp.zeros(jnp.shape(q))))
        return jnp.minimum(phi, 1 - jnp.finfo(phi.dtype).eps)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.icdf(jax.random.uniform(key, sample_shape))

    def __repr__(self) -> str:
        return repr(self.as_prior())
