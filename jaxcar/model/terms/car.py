"""`car(id)`: the proper conditional autoregression."""

from jaxcar.distributions.car import car_precision
from jaxcar.graph import Graph
from jaxcar.model.parameters import dependence
from jaxcar.model.term import Scales, Structure, Term, weight_factor


def structure(graph: Graph, scales: Scales) -> Structure:
    return Structure((car_precision(graph),), (scales.sigma(factor=weight_factor(graph)), dependence(signed=True)))


TERM = Term(structure, over="areas")
