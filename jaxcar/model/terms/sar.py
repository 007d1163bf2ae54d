"""`sar(id)`: the simultaneous autoregression."""

from jaxcar.distributions.sar import sar_precision
from jaxcar.graph import Graph
from jaxcar.model.parameters import dependence
from jaxcar.model.term import Scales, Structure, Term


def structure(graph: Graph, scales: Scales) -> Structure:
    return Structure((sar_precision(graph),), (scales.sigma(), dependence(signed=True)))


TERM = Term(structure, over="areas")
