"""`rw2(t)`: a smooth trend, whose slope is a random walk."""

import numpy as np

from jaxcar.distributions.temporal import rw2_precision
from jaxcar.model.term import Scales, Structure, Term

TREND_SD = 10.0
"""The weak prior on the rise from the first period to the last, in the family's unit."""


def structure(times: np.ndarray, scales: Scales) -> Structure:
    return Structure((rw2_precision(times, TREND_SD * scales.unit),), (scales.sigma(),))


TERM = Term(structure, over="periods")
