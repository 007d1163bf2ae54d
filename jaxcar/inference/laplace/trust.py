"""When the Laplace approximation should not be trusted."""

from collections.abc import Callable

import numpy as np

from jaxcar.inference.laplace.approximate import Approximation
from jaxcar.inference.laplace.integral import resample
from jaxcar.model.latent import LatentModel

_REMEDY = 'Fit the model with method="nuts".'
_WIDEST = 1.4
"""The standard deviation of eta, in lengths over which the log-likelihood is about quadratic."""
_MOST_SKEWED_ROW = 0.9
_MOST_SKEWED_COEFFICIENT = 0.75


def _skewness(cumulants: np.ndarray) -> np.ndarray:
    return np.abs(cumulants[2]) / np.maximum(cumulants[1], 1e-200) ** 1.5


def doubts(model: LatentModel, approximation: Approximation) -> tuple[str, ...]:
    integral, found = approximation.integral, []
    if not approximation.mode.found:
        found.append("The search for the hyperparameters' mode did not converge.")
    if (unsettled := integral.weights @ [not point.settled for point in integral.points]) > 0.01:
        found.append(f"The Laplace approximation did not converge over {unsettled:.0%} of the posterior.")
    if approximation.breakdowns > 0.02 * len(integral.points):
        found.append(f"The Laplace approximation broke down at {approximation.breakdowns} integration points.")
    if approximation.design == "importance" and integral.effective_size < min(100, len(integral.points) / 4):
        found.append(
            "The hyperparameters' posterior is too irregular to integrate over: "
            f"{len(integral.points)} points are worth only {integral.effective_size:.0f}."
        )

    def typical(name: str, of: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        chosen = resample(integral.weights, 9)
        return np.mean([of(integral.points[k].cumulants[name]) for k in chosen], 0)

    observed = np.asarray(model.family.observed)
    wide = typical("eta", lambda cumulants: np.sqrt(cumulants[1]))[observed] > _WIDEST * model.family.max_step()
    skewed = (wide | (typical("eta", _skewness)[observed] > _MOST_SKEWED_ROW)).mean()
    if skewed > 0.02 or typical("coefficients", _skewness).max(initial=0) > _MOST_SKEWED_COEFFICIENT:
        found.append(
            "The data say so little, as when counts are nearly all zero or a covariate separates the outcomes, that "
            "the posterior is far from Gaussian and the Laplace approximation may be poor."
        )
    return tuple(f"{doubt} {_REMEDY}" for doubt in found)
