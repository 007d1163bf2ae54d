"""`leroux(id)`: a field between independent effects and the intrinsic one."""

from jaxcar.distributions.leroux import leroux_precision
from jaxcar.graph import Graph
from jaxcar.model.parameters import dependence
from jaxcar.model.term import Scales, Structure, Term


def structure(graph: Graph, scales: Scales) -> Structure:
    return Structure((leroux_precision(graph),), (scales.sigma(), dependence(signed=False)))


TERM = Term(structure, over="areas")
