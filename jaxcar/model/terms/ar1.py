"""`ar1(t)`: a stationary autoregression."""

import numpy as np

from jaxcar.distributions.temporal import ar1_precision
from jaxcar.model.parameters import dependence_over_time
from jaxcar.model.term import Scales, Structure, Term


def structure(times: np.ndarray, scales: Scales) -> Structure:
    return Structure((ar1_precision(times),), (scales.sigma(), dependence_over_time("rho", times)))


TERM = Term(structure, over="periods")
