"""`iid(g)` and `iid(g, 1, x)`: independent intercepts for groups, or correlated intercepts and slopes."""

from jaxcar.distributions.independent import identity_precision
from jaxcar.model.term import Scales, Structure, Term


def structure(groups: int, scales: Scales, *, correlated: bool) -> Structure:
    precision = identity_precision(groups)
    return scales.across_slopes(precision, correlated) if scales.slopes else Structure((precision,), (scales.sigma(),))


TERM = Term(structure, over="groups", options={"correlated": (True, False)}, slopes="optional")
