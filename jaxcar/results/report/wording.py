"""What the report says to a reader who is not a statistician."""

import re

_NEXT = "The estimates and their intervals may be wrong."
# The first pattern that a warning matches explains it.
_WARNINGS = {
    r"R-hat": "Independent runs of the simulation gave different answers, so the estimates have not settled.",
    r"divergen": "The simulation could not reach some of the plausible values, so the intervals may be too narrow.",
    r"\bESS\b": "The simulation was too short: another run would give somewhat different figures.",
    r"converge|broke down": f"The calculation did not reach a stable answer. {_NEXT}",
    r"Laplace|irregular|separable": f"The fast, approximate method may not suit these data. {_NEXT}",
}

MAPS = {
    None: "Each estimate draws on the area's own data and on the model, which steadies the figures of small areas.",
    "significance": "Coloured areas have a 95% interval wholly above or below {level}. In the rest, the data do not "
    "settle on which side it lies.",
    "exceedance": "Near 1, an area is almost surely above {level}; near 0, almost surely below.",
    "uncertainty": "The posterior standard deviation: the larger it is, the less sure the estimate.",
}
INTERVALS = "Given the model and the data, the true value lies in its 95% interval with probability 0.95."
POOLED = (
    "Where an area has several rows, such as years, ages or outcomes, its figure is their average, weighted by any "
    "exposure or trials. Unless the exposure is an expected count, areas may differ because their mix of ages does."
)
STANDARDISED = "Each area's figure is standardised: it is the average of the area's rows, weighted by {}."
RATIOS = (
    "A covariate's figure is the factor for a rise of one unit in it, or for its category against the first: 1 means "
    "no association. The intercept is the baseline."
)
PARAMETERS = "The posterior mean, standard deviation and quantiles. From q2.5 to q97.5 is the 95% interval."
TERM = "What this term adds, given the rest of the model. Zero is no effect."
WARNED = "Read these before you use or publish any figure on this page."
UNWARNED = "The fit raised no warning. That says that the calculation went well, not that the model suits the data."


def plainly(warning: str) -> str:
    found = (text for pattern, text in _WARNINGS.items() if re.search(pattern, warning))
    return next(found, "Something in the data or the fit needs a check.")
