"""When the Laplace approximation should not be trusted."""

from jaxcar.inference.laplace.approximate import Approximation
from jaxcar.model.latent import LatentModel

_REMEDY = 'Fit the model with method="nuts".'


def doubts(model: LatentModel, approximation: Approximation) -> tuple[str, ...]:
    integral, found = approximation.integral, []
    if not approximation.mode.found:
        found.append("The search for the hyperparameters' mode did not converge.")
    if (unsettled := integral.weights @ [not point.settled for point in integral.points]) > 0.01:
        found.append(f"The Laplace approximation did not converge over {unsettled:.0%} of the posterior.")
    if approximation.design == "importance" and integral.effective_size < min(100, len(integral.points) / 4):
        found.append(
            "The hyperparameters' posterior is too irregular to integrate over: "
            f"{len(integral.points)} points are worth only {integral.effective_size:.0f}."
        )
    return tuple(f"{doubt} {_REMEDY}" for doubt in found)
