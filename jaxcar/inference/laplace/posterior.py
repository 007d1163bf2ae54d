"""From weighted points to marginal posteriors."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from jaxcar.inference.laplace.deferred import Laplace
from jaxcar.inference.laplace.integral import Integral
from jaxcar.inference.marginals import Marginals, Sample, SkewMixture
from jaxcar.inference.mixture import cluster
from jaxcar.inference.options import Options
from jaxcar.inference.posterior import Posterior
from jaxcar.model.latent import LatentModel

_COMPONENTS = 24


def fit_laplace(model: LatentModel, options: Options) -> Posterior:
    laplace = Laplace(model, options)
    approximation = laplace.approximation
    integral, sample, trim = approximation.integral, approximation.sample, laplace.problem[0].trim
    points = [dataclasses.replace(point, cumulants=trim(point.cumulants)) for point in integral.points]
    integral = dataclasses.replace(integral, points=points)

    together = np.zeros(len(integral.points), int)
    # A coefficient that is part of theta has no variance at a point, so only many points together make a bell of it.
    pointlike, count = len(model.coefficients.hyperparameters), sample.thetas.shape[1]
    bells = (
        _bells_needed(integral)
        if approximation.design == "surrogate" and not model.family.parameter_names
        else _COMPONENTS
    )
    labels = cluster(integral.thetas, integral.weights, bells) if count > 2 * pointlike else together
    # Otherwise the coefficients, being few, keep a component for every point.
    own = {"coefficients": together if pointlike else np.arange(len(labels))}
    marginals: dict[str, Marginals] = {
        name: _merge(integral, name, own.get(name, labels)) for name in integral.points[0].cumulants
    }
    marginals["hyperparameters"] = Sample(laplace.hyperparameters, sample.weights)
    at_points = np.array([point.hyperparameters for point in integral.points])
    averages = [
        integral.weights[members] @ at_points[members] / weight for members, weight in _clusters(integral, labels)
    ]
    solver = laplace.problem[1].name
    errors = zip(("solver_sd_error", "solver_hyperparameter_error"), approximation.solver_errors, strict=True)
    return Posterior(
        method="laplace",
        marginals=marginals,
        eta_hyperparameters=np.array(averages),
        draws=laplace.draws,
        log_marginal_likelihood=integral.log_evidence,
        warnings=laplace.warnings,
        details={
            "solver": solver,
            "design": approximation.design,
            "points": len(integral.points),
            "factorisations": approximation.steps,
            **{name: min(error, 1.0) for name, error in errors if solver != "direct"},
        },
        laplace=laplace,
    )


def _bells_needed(integral: Integral) -> int:
    """A bell lacks the long tails of a mixture, which come from the differences among its variances."""
    spread = max(
        integral.spread(name).max(initial=0) for name in integral.points[0].cumulants if name != "coefficients"
    )
    return int(np.clip(100 * spread**2, 3, _COMPONENTS))


def _merge(integral: Integral, name: str, labels: np.ndarray) -> SkewMixture:
    """One bell for each cluster of points, with the first three moments of their mixture."""
    weights, bells = [], []
    for members, weight in _clusters(integral, labels):
        means, variances, thirds = np.stack([integral.points[k].cumulants[name] for k in members], 1)
        average = functools.partial(np.einsum, "k,k...->...", integral.weights[members] / weight)
        mean = average(means)
        apart = means - mean
        variance = np.maximum(average(variances + apart**2), 1e-200)
        weights.append(weight)
        bells.append((mean, np.sqrt(variance), average(thirds + apart * (3 * variances + apart**2)) / variance**1.5))
    return SkewMixture(np.divide(weights, sum(weights)), *np.stack(bells, 1))


def _clusters(integral: Integral, labels: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """The points of each cluster that have any weight, and their total."""
    counted = np.flatnonzero(integral.weights > 1e-12)
    counted = counted[np.argsort(labels[counted], kind="stable")]
    for members in np.split(counted, np.flatnonzero(np.diff(labels[counted])) + 1):
        yield members, integral.weights[members].sum()
