"""Weights that make a few scattered points stand for a posterior, so that the latent marginals can mix over them."""

import math

import numpy as np
from scipy.special import softmax

from jaxcar.inference.laplace.integral import Integral, WeightedSample, resample, weighted_moments
from jaxcar.inference.laplace.optimise import maximise_in_box
from jaxcar.inference.laplace.points import Point

_LEAST_SHARE = 1e-4
_LENGTH = 2.0
"""In theta. An effect goes from shrunk to free over about this much of its scale."""


def share_out(
    points: list[Point], thetas: np.ndarray, weights: np.ndarray, log_evidence: float
) -> tuple[Integral, WeightedSample]:
    """The points are weighted to stand for the weighted `thetas`, each of which gets a point near it."""
    mean, covariance = weighted_moments(thetas, weights)
    variances, axes = np.linalg.eigh(covariance)
    whitening = axes / np.sqrt(np.maximum(variances, 1e-24))
    tried = np.array([point.theta for point in points]) - mean
    scores = tried @ whitening
    closeness = softmax(2 * (thetas - mean) @ whitening @ scores.T - (scores**2).sum(1), 1) + 1e-100

    nearest, shares = weights @ closeness, np.zeros(len(points))
    near = nearest >= min(1e-8, nearest.max())
    shares[near] = _kernel_weights(tried[near], thetas[resample(weights, 4000)] - mean, whitening)
    kept = np.flatnonzero(shares > _LEAST_SHARE)
    points, shares = [points[k] for k in kept], shares[kept] / shares[kept].sum()
    log_volumes = log_evidence + np.log(shares) - [point.log_density for point in points]
    return Integral(points, log_volumes), WeightedSample(thetas, weights, _parents(closeness[:, kept], weights, shares))


def _kernel_weights(points: np.ndarray, sample: np.ndarray, whitening: np.ndarray) -> np.ndarray:
    """Kernel quadrature with positive weights (Huszár and Duvenaud, 2012). Both sets are about the posterior mean.

    The kernel says what a latent mean or variance is like: quadratic where theta is tight, and otherwise smooth, mostly
    in one coordinate at a time.
    """
    scores = points @ whitening
    products = scores @ scores.T
    among, with_sample = (_smooth_kernel(points, others) for others in (points, sample))
    among += 1e3 + products + 0.02 * products**2 + 0.01 * np.eye(len(points))
    expected = with_sample.mean(1) + 1e3 + 0.02 * np.diag(products)
    shares = maximise_in_box(among, expected, 0, np.inf)
    return shares / shares.sum()


def _smooth_kernel(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    each = [
        np.exp((own[:, None] - other) ** 2 / (-2 * _LENGTH**2)) for own, other in zip(points.T, others.T, strict=True)
    ]
    return np.asarray(30 * sum(each) + math.prod(each))


def _parents(closeness: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Sinkhorn's (1964) scaling makes each point the parent of its own share, so that draws agree with marginals."""
    scaling = np.ones(len(shares))
    for _ in range(100):
        previous, scaling = scaling, shares / ((weights / (closeness @ scaling)) @ closeness)
        if shares @ np.abs(previous / scaling - 1) < 1e-3:
            break
    cumulative = np.cumsum(closeness * scaling, 1)
    return (cumulative < np.random.default_rng(0).random((len(weights), 1)) * cumulative[:, -1:]).sum(1)
