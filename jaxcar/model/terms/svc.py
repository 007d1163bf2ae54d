"""`svc(id, x1, x2)`: slopes that vary over the map, as correlated intrinsic or Leroux fields."""

from jaxcar.distributions.icar import icar_precision
from jaxcar.distributions.leroux import leroux_precision
from jaxcar.graph import Graph
from jaxcar.model.parameters import dependence
from jaxcar.model.term import Scales, Structure, Term, weight_factor


def structure(graph: Graph, scales: Scales, *, correlated: bool, field: str, scale: bool) -> Structure:
    if field == "leroux":
        return scales.across_slopes(leroux_precision(graph), correlated, dependence(signed=False))
    return scales.across_slopes(icar_precision(graph, scale), correlated, factor=1.0 if scale else weight_factor(graph))


TERM = Term(
    structure,
    over="areas",
    options={"correlated": (True, False), "field": ("icar", "leroux"), "scale": (True, False)},
    slopes="required",
)
