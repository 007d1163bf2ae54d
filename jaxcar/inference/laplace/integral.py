"""The posterior of the hyperparameters, as weighted points."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
from scipy.special import logsumexp, softmax

from jaxcar.inference.laplace.points import Point

SAMPLE_SIZE = 20_000


@dataclass(frozen=True)
class WeightedSample:
    """Many weighted values of theta that fill the space between the points, for quantiles and draws."""

    thetas: Annotated[np.ndarray, "sample theta"]
    weights: Annotated[np.ndarray, "sample"]
    parents: Annotated[np.ndarray, "sample"]
    """The point that each stands near."""


@dataclass(frozen=True)
class Integral:
    points: list[Point]
    log_volumes: Annotated[np.ndarray, "points"]
    """How much of theta's space each point stands for."""

    @cached_property
    def thetas(self) -> np.ndarray:
        return np.array([point.theta for point in self.points])

    @cached_property
    def log_weights(self) -> np.ndarray:
        return np.array([point.log_density for point in self.points]) + self.log_volumes

    @cached_property
    def weights(self) -> np.ndarray:
        return softmax(self.log_weights)

    @property
    def log_evidence(self) -> float:
        return float(logsumexp(self.log_weights))

    @property
    def effective_size(self) -> float:
        return float(1 / (self.weights**2).sum())

    def spread(self, name: str) -> np.ndarray:
        """How much each variance of a quantity depends on theta: the sd of its log."""
        logs = np.log([np.maximum(point.cumulants[name][1].ravel(), 1e-200) for point in self.points])
        return np.sqrt(self.weights @ (logs - self.weights @ logs) ** 2)

    def error(self) -> float:
        """Stein's (1981) identities: the gradient has mean zero, and covariance minus one with theta.

        They fail where the points miss part of the posterior. The error is in standard deviations, roughly.
        """
        mean, covariance = weighted_moments(self.thetas, self.weights)
        variances, axes = np.linalg.eigh(covariance)
        if variances.min() <= 1e-12 * variances.max():
            return np.inf
        gradients = np.array([point.gradient for point in self.points]) @ axes * np.sqrt(variances)
        positions = (self.thetas - mean) @ axes / np.sqrt(variances)
        products = np.c_[gradients, (1 + gradients * positions) / 2]
        centre = self.weights @ products
        # On a curved ridge the gradients are huge and cancel, so the yardstick is their own sd.
        return float((np.abs(centre) / np.maximum(np.sqrt(self.weights @ (products - centre) ** 2), 1)).max())


def weighted_moments(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = weights @ values / weights.sum()
    return mean, (weights * (values - mean).T) @ (values - mean) / weights.sum()


def resample(weights: np.ndarray, count: int) -> np.ndarray:
    """Systematic resampling (Kitagawa, 1996): positions at evenly spaced quantiles of the weights."""
    return np.minimum(np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count), len(weights) - 1)


def even_sequence(count: int, dimension: int) -> np.ndarray:
    """A Kronecker sequence in the unit cube. Any stretch of it is evenly spread.

    Its strides are powers of the generalised golden ratio, or in many dimensions, where those are too alike, the square
    roots of primes.
    """
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    primes = (n for n in itertools.count(2) if all(n % k for k in range(2, n)))
    strides = (
        ratio ** -np.arange(1.0, dimension + 1) if dimension <= 3 else np.fromiter(primes, float, dimension) ** 0.5
    )
    return (0.5 + np.arange(1, count + 1)[:, None] * strides) % 1
