"""From weighted points to marginal posteriors."""

import functools

import numpy as np

from jaxcar.inference.laplace.approximate import approximate
from jaxcar.inference.laplace.draws import joint_draws, report
from jaxcar.inference.laplace.integral import CLOUD_SIZE, Integral
from jaxcar.inference.laplace.points import Problem
from jaxcar.inference.laplace.trust import doubts
from jaxcar.inference.layout import lay_out
from jaxcar.inference.marginals import Marginals, Sample, SkewMixture
from jaxcar.inference.mixture import cluster
from jaxcar.inference.options import Options
from jaxcar.inference.posterior import Posterior
from jaxcar.model.latent import LatentModel
from jaxcar.runtime.workers import Workers

_COMPONENTS = 24


def fit_laplace(model: LatentModel, options: Options) -> Posterior:
    problem = model, lay_out(model)
    workers = Workers(problem, options.devices)
    approximation = approximate(problem, workers, options.progress)
    integral, cloud = approximation.integral, approximation.cloud

    labels = np.zeros(1, int) if len(integral.points) == 1 else cluster(integral.thetas, integral.weights, _COMPONENTS)
    # The coefficients are few, so they keep a component for every point.
    marginals: dict[str, Marginals] = {
        name: _merge(integral, name, np.arange(len(labels)) if name == "coefficients" else labels)
        for name in integral.points[0].cumulants
    }
    hyperparameters = _report(workers, cloud.thetas)
    marginals["hyperparameters"] = Sample(hyperparameters, cloud.weights)
    at_points = np.array([point.hyperparameters for point in integral.points])
    shares = _shares(integral, labels)[0]
    shape = options.chains, options.draws
    return Posterior(
        method="laplace",
        marginals=marginals,
        eta_hyperparameters=shares @ at_points,
        draws=functools.cache(
            lambda: joint_draws(problem, workers, approximation, hyperparameters, shape, options.seed)
        ),
        log_marginal_likelihood=integral.log_evidence,
        warnings=doubts(model, approximation),
        details={"design": approximation.design, "points": len(integral.points), "factorisations": approximation.steps},
    )


def _report(workers: Workers[Problem], thetas: np.ndarray) -> np.ndarray:
    if not thetas.size:
        return thetas
    # One length, and so one program, serves every fit.
    blocks = np.resize(thetas, (-(-len(thetas) // CLOUD_SIZE), CLOUD_SIZE, thetas.shape[1]))
    return workers.run(lambda problem: np.concatenate([report(problem[0], block) for block in blocks]))[: len(thetas)]


def _shares(integral: Integral, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's share of each cluster, and the clusters' weights."""
    members = (labels == np.arange(labels.max() + 1)[:, None]) * integral.weights
    members = members[members.sum(1) > 1e-12]
    return members / members.sum(1, keepdims=True), members.sum(1) / members.sum()


def _merge(integral: Integral, name: str, labels: np.ndarray) -> SkewMixture:
    """One bell for each cluster of points, with the first three moments of their mixture."""
    shares, weights = _shares(integral, labels)
    bells = []
    for share in shares:
        members = np.flatnonzero(share)
        means, variances, thirds = np.stack([integral.points[k].cumulants[name] for k in members], 1)
        average = functools.partial(np.einsum, "k,k...->...", share[members])
        mean = average(means)
        apart = means - mean
        variance = np.maximum(average(variances + apart**2), 1e-200)
        bells.append((mean, np.sqrt(variance), average(thirds + apart * (3 * variances + apart**2)) / variance**1.5))
    return SkewMixture(weights, *np.stack(bells, 1))
