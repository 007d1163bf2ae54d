"""The penalised-complexity prior for BYM2's phi (Riebler, Sorbye, Simpson and Rue, 2016).

The distance from the model with no spatial part is d(phi) = sqrt(2 KL), and it gets an exponential prior. With Q the
scaled ICAR precision,

    2 KL = phi trace(Q^-1 - I) - log|(1 - phi) Q + phi I| + log|Q|.

That is taken where each component sums to zero, so d(1) is finite and the exponential is cut off there. Counting the
components' constants too would put a good part of the mass closer to phi = 1 than a float can say.
"""

from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcar.arrays import Floats
from jaxcar.distributions.base import per_graph
from jaxcar.distributions.interpolation import Series, interpolate
from jaxcar.graph import Graph
from jaxcar.graph.laplacian import laplacian
from jaxcar.priors.defaults import UnitUniform, show
from jaxcar.runtime.pytree import pytree

_TOLERANCE = 2e-4
"""On the log of the distance. The density is the derivative of the table's own distribution function, and so is
normalised exactly whatever this is."""
HALVINGS = 64


@pytree
class PenalisedMixing(UnitUniform):
    """The distance is held as a share of d(1), so that it has an exponential distribution cut off at 1."""

    series: Series
    at_one: Annotated[Floats, ""]
    rate: Annotated[Floats, ""]
    upper: Annotated[Floats, ""]
    probability: Annotated[Floats, ""]

    @classmethod
    def of(cls, graph: Graph, upper: float = 0.5, probability: float = 2 / 3) -> "PenalisedMixing":
        series = _log_slope(graph)
        at_one = series(1.0, 0.0, np)
        rate = _solve_rate(upper * np.exp(series(upper, 1 - upper, np) - at_one), probability)
        return cls(series, at_one, *np.array([rate, upper, probability]))

    def distance(self, phi: Array) -> Array:
        return phi * jnp.exp(self.series(phi, 1 - phi) - self.at_one)

    def log_prob(self, value: Any) -> Array:
        distance, slope = jax.jvp(self.distance, (value,), (jnp.ones_like(value),))
        size = jnp.abs(self.rate)
        return jnp.log(slope * size / -jnp.expm1(-size)) - self.rate * (distance - (self.rate < 0))

    def __repr__(self) -> str:
        return f"pc_mixing(upper={show(self.upper)}, probability={show(self.probability)})"


@per_graph
def _log_slope(graph: Graph) -> Series:
    """log(d(phi) / phi), which is smooth on all of [0, 1]."""
    if not graph.n_edges:  # phi has no effect, and may as well be its own distance
        return interpolate(lambda _: 0.0, 1.0, 1.0, absolute=_TOLERANCE)
    matrix = laplacian(graph)
    factors = matrix.scale_factors
    log_det, lowest, highest = matrix.blend(factors)
    variances = (matrix.variances / factors[matrix.components])[~matrix.island]
    excess, at_zero = variances.sum() - (graph.n - graph.n_components), matrix.scaled_log_det(factors)

    def log_slope(phi: float) -> float:
        return np.log(phi * excess - log_det(1 - phi, phi) + at_zero) / 2 - np.log(phi)

    # The bound on the lowest eigenvalue is loose, and the divergence is lost in rounding far below it.
    before, after = min(3 * lowest, 1), min(1 / highest, 1)
    # At phi = 1 the density magnifies the table's error by 1 / after.
    return interpolate(log_slope, before, after, absolute=_TOLERANCE * np.clip(10 * after, 0.01, 1), margin=0.03)


def cut_exponential(x: Any, rate: Any, xp: Any) -> Any:
    """The distribution function of a density proportional to exp(-rate x) on [0, 1], for a rate of either sign."""
    return xp.exp(xp.minimum(rate, 0) * (1 - x)) * xp.expm1(-abs(rate) * x) / xp.expm1(-abs(rate))


def _solve_rate(distance: float, probability: float) -> np.float64:
    """By bisection, which spares the import of scipy.optimize. The bracket is lopsided so that it never tries 0."""
    low, high = -30.0, 31.0
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if cut_exponential(distance, np.sinh(middle), np) < probability else (low, middle)
    return np.sinh(middle)
