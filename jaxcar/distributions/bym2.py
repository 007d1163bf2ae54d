"""BYM, with one total scale and the share of the variance that is spatial (Riebler et al., 2016)."""

from typing import Any, ClassVar

from numpyro.distributions import constraints

from jaxcar.distributions.base import require_below_one
from jaxcar.distributions.bym import Convolution
from jaxcar.distributions.stable import same_rank
from jaxcar.graph import Graph


class BYM2(Convolution):
    """sigma (sqrt(phi) u + sqrt(1 - phi) v), where u is `ICAR(graph)`, v is standard normal and 0 <= phi < 1.

    Its density takes a sparse factorisation. Sampling u and v as two sites takes none, and is usually faster.

    Args:
        graph: the areas. Values are in the order of `graph.ids`.
        sigma: the scale.
        phi: the spatial share of the variance.
        validate_args: as in NumPyro.

    Example:
        numpyro.sample("field", BYM2(graph, 0.5, phi=0.8))
    """

    arg_constraints: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        "sigma": constraints.positive,
        "phi": constraints.unit_interval,
    }
    reparametrized_params: ClassVar[list[str]] = ["sigma", "phi"]  # type: ignore[misc]
    pytree_data_fields = ("sigma", "phi")

    def __init__(self, graph: Graph, sigma: Any, phi: Any, *, validate_args: bool | None = None) -> None:
        require_below_one(phi, "phi", "BYM2", signed=False, at_one="only the intrinsic field is left: use ICAR.")
        self.sigma, self.phi = same_rank(sigma, phi)
        super().__init__(graph, True, validate_args)

    def _variances(self) -> tuple[Any, Any]:
        return self.sigma**2 * self.phi, self.sigma**2 * (1 - self.phi)
