"""`bym2(id)`: one scale, with the share phi of its variance in a scaled intrinsic field."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxcar.distributions.icar import icar_precision
from jaxcar.distributions.independent import identity_precision
from jaxcar.distributions.precision import Parameters
from jaxcar.graph import Graph
from jaxcar.model.parameters import Parameter
from jaxcar.model.term import Scales, Structure, Term, one_by_one
from jaxcar.priors.distance import PenalisedMixing


def loadings(parameters: Parameters) -> tuple[Array, ...]:
    sigma, phi = parameters["sigma"], parameters["phi"]
    return one_by_one(sigma * jnp.sqrt(phi), sigma * jnp.sqrt(1 - phi))


def structure(graph: Graph, scales: Scales) -> Structure:
    phi = Parameter("phi", partial(PenalisedMixing.of, graph), typical=0.5, bounds=(0.0, 1.0))
    return Structure((icar_precision(graph), identity_precision(graph.n)), (scales.sigma(), phi), loadings)


TERM = Term(structure, over="areas")
