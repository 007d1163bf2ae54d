"""Integration with few points: over a surrogate, which is tested and mended wherever it is least sure.

The first points are the axial ones of a central composite design (Rue, Martino and Chopin, 2009). Later ones are those
that most reduce the variance of the answer, as in Bayesian quadrature (Osborne et al., 2012).
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
from scipy.special import logsumexp, ndtr, softmax

from jaxcar.inference.laplace.integral import Integral, WeightedSample, even_sequence, resample, weighted_moments
from jaxcar.inference.laplace.mode import Mode
from jaxcar.inference.laplace.points import Evaluator, Point
from jaxcar.inference.laplace.quadrature import share_out
from jaxcar.inference.laplace.search import LOOSE_TOLERANCE, evaluate_among
from jaxcar.inference.laplace.surrogate import VALUE_ERROR, Surrogate, Trend

_ACCURACY = 0.07
"""Of the hyperparameters' means and 95% limits, in sds."""
_CANDIDATES = 400
_TEMPERING = 0.6
"""Candidates are drawn from this power of the posterior, so that enough lie in the tails."""


@dataclass(frozen=True)
class _Estimate:
    """The posterior under a surrogate, by importance sampling."""

    thetas: Annotated[np.ndarray, "sample theta"]
    log_densities: Annotated[np.ndarray, "sample"]
    log_proposal: Annotated[np.ndarray, "sample"]

    @cached_property
    def weights(self) -> np.ndarray:
        return softmax(self.log_densities - self.log_proposal)

    @cached_property
    def sds(self) -> np.ndarray:
        return np.sqrt(np.diag(weighted_moments(self.thetas, self.weights)[1])) + 1e-12

    @cached_property
    def summary(self) -> Annotated[np.ndarray, "3 theta"]:
        """The mean and the 95% limits."""
        limits = [_quantiles(values, [0.025, 0.975], self.weights) for values in self.thetas.T]
        return np.column_stack([self.weights @ self.thetas, limits]).T


def integrate_surrogate(
    evaluate: Evaluator, mode: Mode, known: list[Point], budget: int = 0, tolerance: float = LOOSE_TOLERANCE
) -> tuple[Integral, WeightedSample, float]:
    """`budget` is how many points to take even if fewer would pass the test, up to a few dozen.

    Also returns its error: how far the last points moved a mean or a limit, or the next might, in sds.
    """
    dimension, precision = len(mode.root), np.linalg.inv(mode.root @ mode.root.T)
    uniforms = even_sequence(min(4096 * dimension, 2**14), dimension)
    points, allowed = list(known), min(12 + 12 * dimension, 100)
    surrogate = Surrogate(points, Trend.gaussian(mode.point, mode.root))
    axial = min(0.9 * np.sqrt(dimension + 1), 2) * np.r_[np.eye(dimension), -np.eye(dimension)]
    trend, new = surrogate.trend, surrogate.trend.transport(ndtr(axial))[0]
    while True:
        found = evaluate_among(evaluate, new, points, precision, tolerance)
        points += [point for point in found if point.log_density > -np.inf]
        allowed, budget = allowed - len(new), budget - len(new)
        previous, surrogate = surrogate, Surrogate(points, trend, surrogate)
        thetas, log_proposal = surrogate.trend.transport(uniforms[: 1024 * dimension])
        before, estimate = (_Estimate(thetas, each(thetas), log_proposal) for each in (previous, surrogate))
        trend = surrogate.trend.about(estimate.summary[0], estimate.sds)

        # An even number keeps two cores busy.
        count = 2 * max(min((dimension + 5) // 4, 4), min(budget // 3, allowed // 3, 12))
        new, uncertainty = _most_informative(surrogate, estimate, count)
        error = max(float((np.abs(estimate.summary - before.summary) / estimate.sds).max()), 2 * uncertainty)
        if len(tails := _unvisited_tails(points, estimate)):
            new = np.r_[tails, new[: max(len(tails) % 2, len(new) - len(tails))]]
        if (error < _ACCURACY and not len(tails) and budget <= 0) or allowed <= 0:
            break
        new = new[:allowed]
    thetas, log_proposal = surrogate.trend.transport(uniforms)
    estimate = _Estimate(thetas, surrogate(thetas), log_proposal)
    log_evidence = float(logsumexp(estimate.log_densities - log_proposal) - np.log(len(thetas)))
    sampling_error = 3 * float(np.linalg.norm(estimate.weights))
    # Far beyond the points the surrogate only guesses, and a speck of mass there could carry a scale's mean away.
    tried, reach = np.array([point.theta for point in points]), np.maximum(estimate.sds, 0.5)
    thetas = np.clip(thetas, tried.min(0) - reach, tried.max(0) + reach)
    return *share_out(points, thetas, estimate.weights, log_evidence), max(error, sampling_error)


def _quantiles(values: np.ndarray, levels: list[float], weights: np.ndarray) -> np.ndarray:
    order = np.argsort(values)
    return values[order[np.searchsorted(np.cumsum(weights[order]), levels)]]


def _unvisited_tails(points: list[Point], estimate: _Estimate) -> np.ndarray:
    """A theta in each tail that no point has reached. A wide marginal may end in a plateau that its middle hides.

    Two very wide ones may do so only together, as a BYM2's phi is free where its sigma is near zero.
    """
    everywhere = np.r_[[point.theta for point in points], estimate.thetas]
    scores, found = (everywhere - estimate.summary[0]) / estimate.sds, []
    groups = [
        *np.flatnonzero(estimate.sds > 0.1)[:, None],
        *itertools.combinations(np.flatnonzero(estimate.sds > 0.7), 2),
    ]
    for group in groups:
        for sides in itertools.product((-1, 1), repeat=len(group)):
            tried, outwards = np.split((scores[:, group] * sides).min(1), [len(points)])
            near, far = _quantiles(outwards, [0.992, 0.999], estimate.weights)
            if tried.max() < near:
                found.append(np.where(outwards >= far, estimate.log_densities, -np.inf).argmax())
    return estimate.thetas[np.unique(found).astype(int)]


def _most_informative(surrogate: Surrogate, estimate: _Estimate, count: int) -> tuple[np.ndarray, float]:
    """Where to evaluate next, and the largest standard error that the surrogate leaves in a mean or a limit."""
    size = min(100 * len(estimate.sds), _CANDIDATES)
    chosen = resample(softmax(_TEMPERING * estimate.log_densities - estimate.log_proposal), size)
    candidates, shares = estimate.thetas[chosen], softmax((1 - _TEMPERING) * estimate.log_densities[chosen])
    _, lower, upper = estimate.summary
    # A normal's density at its 95% limits, about 0.05, turns a probability into sds.
    integrands = np.c_[candidates / estimate.sds, (candidates < lower) / 0.05, (candidates > upper) / 0.05]
    # To first order, an error in the log density moves each expectation by its covariance with the integrand.
    influence = shares * (integrands - shares @ integrands).T
    covariance = surrogate.covariance(candidates)
    uncertainty = float(np.sqrt(np.abs((influence @ covariance * influence).sum(1)).max()))
    new = []
    for _ in range(count):
        variances = np.abs(np.diag(covariance)) + VALUE_ERROR**2
        new.append(best := (((influence @ covariance) ** 2).sum(0) / variances).argmax())
        covariance = covariance - np.outer(covariance[best], covariance[best]) / variances[best]
    return candidates[new], uncertainty
