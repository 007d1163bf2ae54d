"""What the sampler takes from the Laplace approximation: a proposal for theta, and sites that follow theta."""

from typing import Annotated, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcar.arrays import Floats
from jaxcar.inference.hyperparameters import dimension
from jaxcar.inference.laplace.approximate import Approximation
from jaxcar.inference.laplace.integral import resample, weighted_moments
from jaxcar.inference.mixture import Mixture, fit_mixture
from jaxcar.model.latent import LatentModel
from jaxcar.runtime.pytree import pytree

_COMPONENTS = 8


@pytree
class Preconditioner:
    proposal: Mixture
    centre: Annotated[Floats, "theta"]
    scales: Annotated[Floats, "theta"]
    """The posterior's standard deviations."""
    sites: Annotated[Floats, "3 rows"]
    slopes: Annotated[Floats, "theta 3 rows"]
    """How the sites change with each coordinate of theta, per standard deviation."""
    solver_error: Annotated[Floats, ""]
    """The Laplace start-up's, in the sd of eta. It does the sampler no harm unless it is infinite."""

    @classmethod
    def blank(cls, model: LatentModel) -> "Preconditioner":
        """With the final shapes: to compile for, or for a checkpoint to fill."""
        count, sites = dimension(model), np.zeros((3, model.rows))
        proposal = _with_tails(Mixture.of(np.ones(1), np.zeros((1, count)), np.eye(count)[None]))
        return cls(proposal, np.zeros(count), np.ones(count), sites, np.zeros((count, *sites.shape)), np.zeros(()))

    def sites_at(self, theta: Array) -> Array:
        distances = _levelled((theta - self.centre) / self.scales)
        return sum((each * slope for each, slope in zip(distances, self.slopes, strict=True)), jnp.asarray(self.sites))


def _levelled(distance: Any) -> Any:
    """In sds. Far from the posterior the sites stop changing: smoothly, so that their factor can be interpolated."""
    return distance / (1 + (distance / 4) ** 4) ** 0.25


def _with_tails(proposal: Mixture) -> Mixture:
    size = proposal.means.shape[1]
    return proposal.padded(_COMPONENTS).with_tails(min(0.04 * size, 0.2), 0.005) if size else proposal


def build_preconditioner(approximation: Approximation) -> Preconditioner:
    integral, sample = approximation.integral, approximation.sample
    size = sample.thetas.shape[1]
    centre, covariance = weighted_moments(sample.thetas, sample.weights)
    effective = approximation.effective_size
    # A few dominant points would leave it too narrow to sample with.
    covariance += approximation.mode.root @ approximation.mode.root.T * size / (size + effective)
    scales = np.sqrt(np.diag(covariance))

    # The regression of the sites on theta, over the posterior.
    design = np.c_[np.ones(len(integral.thetas)), _levelled((integral.thetas - centre) / scales)]
    root_weights = np.sqrt(integral.weights)
    influence = np.linalg.pinv(design * root_weights[:, None], rcond=1e-3) * root_weights
    sites, *slopes = (
        sum(share * point.sites for share, point in zip(row, integral.points, strict=True)) for row in influence
    )

    proposal = Mixture.of(np.ones(1), np.zeros((1, 0)), np.zeros((1, 0, 0)))
    if size:
        count = int(np.clip(effective / (size * (size + 3)), 1, _COMPONENTS))
        thetas = sample.thetas[resample(sample.weights, 4000)]
        proposal = fit_mixture(thetas, np.full(4000, 1 / 4000), count, covariance / count, effective)
    changes = np.reshape(slopes, (size, *np.shape(sites)))
    return Preconditioner(
        _with_tails(proposal), centre, scales, np.asarray(sites), changes, np.array(approximation.solver_errors[0])
    )
