"""`icar(id)`: an intrinsic field."""

from jaxcar.distributions.icar import icar_precision
from jaxcar.graph import Graph
from jaxcar.model.term import Scales, Structure, Term, weight_factor


def structure(graph: Graph, scales: Scales, *, scale: bool) -> Structure:
    return Structure((icar_precision(graph, scale),), (scales.sigma(factor=1.0 if scale else weight_factor(graph)),))


TERM = Term(structure, over="areas", options={"scale": (True, False)})
