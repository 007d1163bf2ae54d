"""`rw1(t)`: a random walk."""

import numpy as np

from jaxcar.distributions.temporal import rw1_precision
from jaxcar.model.term import Scales, Structure, Term


def structure(times: np.ndarray, scales: Scales) -> Structure:
    return Structure((rw1_precision(times),), (scales.sigma(),))


TERM = Term(structure, over="periods")
