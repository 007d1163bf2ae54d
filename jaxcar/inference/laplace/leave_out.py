"""Cross-validation at the points that a fit integrated over, each reweighted by the density of what is left out.

A single row's site is divided out of its marginal (Vehtari et al., 2016). For a group, the other rows' sites are
settled again without it, which is the leave-group-out score of Liu, Van Niekerk and Rue (2025).
"""

import dataclasses
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp, softmax

from jaxcar.inference.laplace.integral import Integral, weighted_moments
from jaxcar.inference.laplace.points import Point, Problem, settle_each
from jaxcar.inference.laplace.predictive import Cavity, pit_range, score
from jaxcar.inference.mixture import cluster
from jaxcar.inference.posterior import LeftOut
from jaxcar.inference.solvers import Solver
from jaxcar.model.latent import LatentModel
from jaxcar.runtime.progress import progress_bar
from jaxcar.runtime.workers import Workers

_MOST_POINTS = 60
_MOST_SETTLED = 1500
"""Points times folds, where that allows more points. Leaving out a large group draws on the tails of theta."""
_PIT_EVALUATIONS = 30_000
"""Points times rows. A distribution function costs twenty times what a density does."""
_TOLERANCE = 5e-4
"""For each ten rows left out. It allows an error of about 2% in a predicted sd."""
_INFLUENTIAL = 0.15
_SCORE_ERROR = 0.1


class Fold(NamedTuple):
    removed: Annotated[np.ndarray, "removed"]
    scored: Annotated[np.ndarray, "scored"]
    """Those of the removed rows that this fold predicts."""


def affordable_steps(solver: Solver) -> int:
    """As many as take about half a minute."""
    return int(2e7 / solver.work)


def leave_out_rows(problem: Problem, workers: Workers[Problem], integral: Integral) -> LeftOut:
    used, family = np.flatnonzero(integral.weights > 1e-12), problem[0].family
    points, weights = [integral.points[k] for k in used], integral.weights[used]
    cavity, parameters = _score(workers, points, [point.cumulants["eta"] for point in points], with_site=True)
    # Dividing by a site magnifies any error in the variance, by the cavity's variance over the posterior's.
    lost = cavity.ratio**2 < (0.05 if problem[1].name == "separable" else 1e-9)

    # The other sites were fitted with an outlier in, so the worst few are left out as groups are, at a few points.
    influence = weights @ (np.abs(cavity.shift) * cavity.sd * (1 + cavity.shift**2)) / np.asarray(family.max_step())
    worst = np.argsort(-influence)[: min(affordable_steps(problem[1]) // 300, np.sum(influence > _INFLUENTIAL))]
    if len(worst):
        chosen, labels = _representatives(integral.thetas[used], weights, 3)
        rest = _settle_without(
            problem, workers, [points[k] for k in chosen], [Fold(r, r) for r in worst[:, None]], False
        )
        worst = worst[rest.settled[:, worst].all(0)]
        cumulants = np.stack([cavity.mean, cavity.sd**2, np.zeros_like(cavity.sd)], 1)
        mean, variance, third = rest.cumulants[..., worst][labels].swapaxes(0, 1)
        own, before = cumulants[..., worst], cumulants[..., worst][chosen[labels]]
        scale = np.sqrt(own[:, 1] / before[:, 1])
        moved = own[:, 0] + scale * (mean - before[:, 0]), scale**2 * variance, scale**3 * third
        cumulants[..., worst] = np.stack(moved, 1)
        cavity = _score(workers, points, cumulants, with_site=False)[0]

    log_weights = np.log(weights)[:, None] - cavity.log_score
    failed = ((softmax(log_weights, 0) * lost).sum(0) > 0.02) | _beyond_points(points, weights, log_weights)
    return _mix(problem[0], points, weights, log_weights, cavity, parameters, failed)


def leave_out_folds(
    problem: Problem, workers: Workers[Problem], integral: Integral, folds: Sequence[Fold], pooled: bool, progress: bool
) -> LeftOut:
    """Where the folds are `pooled` from many distant groups, no one group moves theta, so the weights stay."""
    count = affordable_steps(problem[1]) // len(folds)
    most = max(_MOST_POINTS, _MOST_SETTLED // len(folds))
    count = int(np.clip(count // 2, 1, 4) if pooled else np.clip(count, 1, most))
    used = np.flatnonzero(integral.weights > 0)
    chosen, labels = _representatives(integral.thetas[used], integral.weights[used], count)
    points, weights = [integral.points[k] for k in used[chosen]], np.bincount(labels, integral.weights[used])
    rest = _settle_without(problem, workers, points, folds, progress)
    log_weights = np.log(weights)[:, None] + (not pooled) * rest.log_ratio
    failed = (weights @ ~rest.settled > 0.02) | _beyond_points(points, weights, log_weights)
    if len(points) < 10 and not pooled:
        # A handful of points cannot follow theta, but the gradient says how far it would go.
        covariance, pulls = weighted_moments(integral.thetas, integral.weights)[1], weights @ rest.pulls
        for fold, pull in zip(folds, pulls, strict=True):
            failed[fold.scored] |= pull @ covariance @ pull > 1
    cavity, parameters = _score(workers, points, rest.cumulants, with_site=False)
    slopes = np.maximum(np.abs(cavity.shift**2 + cavity.ratio**2 - 1), 1)  # of the log score in the log of the sd
    failed |= (softmax(log_weights, 0) * np.nan_to_num(rest.sd_errors * slopes)).sum(0) > _SCORE_ERROR
    return _mix(problem[0], points, weights, log_weights, cavity, parameters, failed)


class _Rest(NamedTuple):
    """The fit to the rows that a fold leaves, in the rows that it scores."""

    cumulants: Annotated[np.ndarray, "points 3 rows"]
    log_ratio: Annotated[np.ndarray, "points rows"]
    """Of the point's density without the fold, to that with it."""
    settled: Annotated[np.ndarray, "points rows"]
    sd_errors: Annotated[np.ndarray, "points rows"]
    """The solver's own, which grows where a gap makes the weights less separable."""
    pulls: Annotated[np.ndarray, "folds points theta"]
    """The gradient of `log_ratio`."""


def _settle_without(
    problem: Problem, workers: Workers[Problem], points: list[Point], folds: Sequence[Fold], progress: bool
) -> _Rest:
    model, shape = problem[0], (len(points), problem[0].rows)
    cumulants = np.array([point.cumulants["eta"] for point in points])
    pulls = np.zeros((len(folds), len(points), len(points[0].theta)))
    rest = _Rest(cumulants, np.zeros(shape), np.ones(shape, bool), np.zeros(shape), pulls)

    def leave_out(shared: Problem, position: int) -> None:
        fold = folds[position]
        kept = np.isin(np.arange(model.rows), fold.removed, invert=True)
        blanked = dataclasses.replace(shared[0], family=jax.device_put(model.family.without(~kept))), shared[1]
        mask, tolerance = np.stack([np.ones(model.rows), kept, kept]), _TOLERANCE * max(len(fold.removed) / 10, 1)
        again = settle_each(blanked, [point.theta for point in points], lambda k: points[k].sites * mask, tolerance)
        for k, (point, found) in enumerate(zip(points, again, strict=True)):
            rest.settled[k, fold.scored] = found.settled and np.isfinite(found.log_density)
            rest.sd_errors[k, fold.scored] = found.errors[0]
            rest.cumulants[k][:, fold.scored] = found.cumulants["eta"][:, fold.scored]
            rest.log_ratio[k, fold.scored] = np.maximum(found.log_density - point.log_density, -1e300)
            rest.pulls[position, k] = found.gradient - point.gradient
        advance(1)

    with progress_bar(progress, "Cross-validation", "folds", len(folds)) as advance:
        workers.map(leave_out, range(len(folds)))
    return rest


def _score(
    workers: Workers[Problem], points: list[Point], cumulants: Sequence[np.ndarray] | np.ndarray, with_site: bool
) -> tuple[Cavity, list[dict[str, np.ndarray]]]:
    """The cavity at each point, and the family's parameters there."""
    cavities = np.empty((len(Cavity._fields), len(points), points[0].sites.shape[1]))

    def at_point(shared: Problem, k: int) -> dict[str, np.ndarray]:
        point = points[k]
        cavities[:, k], parameters = jax.device_get(
            score(shared[0], point.theta, point.sites, cumulants[k], np.float64(with_site))
        )
        return parameters

    return Cavity(*cavities), workers.map(at_point, range(len(points)))


def _representatives(thetas: np.ndarray, weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The point nearest the centre of each cluster, and each point's cluster."""
    weights = weights + 1e-300
    labels = np.arange(len(thetas)) if count >= len(thetas) else cluster(thetas, weights, count)
    members = (labels == np.arange(labels.max() + 1)[:, None]) * weights
    centres = members @ thetas / members.sum(1, keepdims=True)
    distances = ((thetas - centres[labels]) ** 2 / (np.diag(weighted_moments(thetas, weights)[1]) + 1e-24)).sum(1)
    order = np.lexsort((distances, weights < 1e-12, labels))
    return order[np.unique(labels[order], return_index=True)[1]], labels


def _beyond_points(points: list[Point], weights: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """The rows without which theta moves to where the points are too few."""
    thetas, moved = np.array([point.theta for point in points]), softmax(log_weights, 0)
    mean, covariance = weighted_moments(thetas, weights)
    shifts = (thetas - mean).T @ moved
    distances = (shifts * (np.linalg.pinv(covariance) @ shifts)).sum(0)
    return (distances > 1.5**2) | ((moved**2).sum(0) > max(10 * weights @ weights, 0.1))


def _mix(
    model: LatentModel,
    points: list[Point],
    weights: np.ndarray,
    log_weights: np.ndarray,
    cavity: Cavity,
    parameters: list[dict[str, np.ndarray]],
    failed: np.ndarray,
) -> LeftOut:
    family, log_weights = model.family, log_weights - logsumexp(log_weights, 0)
    moved, observed = np.exp(log_weights), np.asarray(family.observed)
    cavity = Cavity(*(np.where(moved > 0, each, 0) for each in cavity))  # where a point broke down
    mean = (moved * cavity.mean).sum(0)
    sd = np.sqrt((moved * (cavity.sd**2 + (cavity.mean - mean) ** 2)).sum(0))
    log_score = logsumexp(log_weights + cavity.log_score, 0)

    count = int(np.clip(_PIT_EVALUATIONS // model.real_rows, 3, _MOST_POINTS))
    chosen, labels = _representatives(np.array([point.theta for point in points]), weights, count)
    pit = np.zeros((2, len(mean)))
    for label, k in enumerate(chosen):
        pit += moved[labels == label].sum(0) * pit_range(family, Cavity(*(each[k] for each in cavity)), parameters[k])
    failed = failed | ~np.isfinite(log_score + sd)
    return LeftOut(*(each[observed] for each in (log_score, *pit, mean, sd, failed)))
