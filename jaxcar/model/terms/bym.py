"""`bym(id)`: an intrinsic field plus independent effects, each with its own scale."""

from jax import Array

from jaxcar.distributions.icar import icar_precision
from jaxcar.distributions.independent import identity_precision
from jaxcar.distributions.precision import Parameters
from jaxcar.graph import Graph
from jaxcar.model.term import Scales, Structure, Term, one_by_one, weight_factor


def loadings(parameters: Parameters) -> tuple[Array, ...]:
    return one_by_one(parameters["sigma"], parameters["sigma_iid"])


def structure(graph: Graph, scales: Scales, *, scale: bool) -> Structure:
    parameters = scales.sigma(factor=1.0 if scale else weight_factor(graph)), scales.sigma("sigma_iid")
    return Structure((icar_precision(graph, scale), identity_precision(graph.n)), parameters, loadings)


TERM = Term(structure, over="areas", options={"scale": (True, False)})
