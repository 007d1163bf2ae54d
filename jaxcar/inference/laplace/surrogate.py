"""A cheap stand-in for the log density of theta, fitted to its values and gradients at a few points.

A likelihood is about Gaussian in some power of each scale, and stops depending on a scale that nears zero. So the trend
is a Gaussian in Box and Cox's (1964) transform of each coordinate, which gives skew, long tails and curved ridges. A
Gaussian process takes what is left (Rasmussen and Williams, 2006, section 9.4), and knows where it is unsure.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from scipy.special import expit, exprel, logit

from jaxcar.inference.laplace.optimise import robust_least_squares
from jaxcar.inference.laplace.points import Point

VALUE_ERROR, _GRADIENT_ERROR = 0.03, 0.04
_GRADIENT_BIAS = 0.1
"""Over an sd. A stochastic solver's gradient is not quite the slope of its values."""
_LOGISTIC_SCALE = 0.62
_LENGTHS = 1.5, 2.5
"""Of the process in each coordinate alone, and of that in all together, in sds."""
_TABLE = np.linspace(-1, 1, 500)
"""A process in one coordinate is interpolated from this many values."""


@dataclass(frozen=True)
class Trend:
    """The Gaussian is of `(exp(powers x) - 1) / powers`, where `x = (theta - origin) / scales`.

    Fields with a leading axis make a batch of trends, which can be called and can whiten.
    """

    origin: Annotated[np.ndarray, "theta"]
    scales: Annotated[np.ndarray, "theta"]
    powers: Annotated[np.ndarray, "theta"]
    mean: Annotated[np.ndarray, "theta"]
    whitening: Annotated[np.ndarray, "theta theta"]
    """The inverse of the Cholesky factor of the covariance."""
    level: float | np.ndarray

    @classmethod
    def gaussian(cls, point: Point, root: np.ndarray) -> "Trend":
        scales = np.linalg.norm(root, axis=1)
        mean = root @ (point.gradient @ root) / scales
        return cls(point.theta, scales, 0 * scales, mean, np.linalg.inv(root) * scales, point.log_density)

    def about(self, origin: np.ndarray, scales: np.ndarray) -> "Trend":
        """The same function, with another origin and other scales."""
        standard = (origin - self.origin) / self.scales
        log_slopes = self.powers * standard
        slopes = np.exp(log_slopes) * scales / self.scales
        mean, level = (self.mean - standard * exprel(log_slopes)) / slopes, self.level + log_slopes.sum()
        return Trend(origin, scales, self.powers * scales / self.scales, mean, self.whitening * slopes, level)

    def whiten(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The normal scores, and the log of the transform's slope in each coordinate."""
        standard = (thetas - self.origin) / self.scales
        log_slopes = np.minimum(self.powers * standard, 20)
        return (standard * exprel(log_slopes) - self.mean) @ self.whitening.mT, log_slopes

    def __call__(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density and its gradient."""
        scores, log_slopes = self.whiten(thetas)
        gradients = (self.powers - scores @ self.whitening * np.exp(log_slopes)) / self.scales
        return self.level + (log_slopes - scores**2 / 2).sum(-1), gradients

    def transport(self, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Thetas from points in the unit cube, with tails longer than the trend's, and their log density.

        Each coordinate in turn is logistic, and cut to the transform's range, as in the GHK simulator (Geweke, 1991).
        """
        root = np.linalg.inv(self.whitening) * _LOGISTIC_SCALE
        scores, log_densities = np.zeros_like(uniforms), np.zeros(len(uniforms))
        powers = np.where(np.abs(self.powers) < 1e-9, 1e-9, self.powers)
        for k, power in enumerate(powers):
            side = np.sign(power)
            inside = expit(np.maximum(side * (self.mean[k] + scores @ root[k] + 1 / power) / root[k, k], -30))
            beyond = inside * (uniforms[:, k] if side < 0 else 1 - uniforms[:, k])
            scores[:, k] = -side * logit(beyond)
            log_densities += np.log(beyond * (1 - beyond) / (inside * root[k, k] * self.scales[k]))
        log_slopes = np.log1p(np.maximum(powers * (self.mean + scores @ root.T), 1e-12 - 1))
        return self.origin + self.scales * log_slopes / powers, log_densities + log_slopes.sum(1)


class _Inputs(NamedTuple):
    """Where points lie for one squared-exponential kernel, in its lengths."""

    positions: Annotated[np.ndarray, "points inputs"]
    jacobians: Annotated[np.ndarray, "points inputs coordinates"]
    seen: slice
    """Which of a point's value and slopes the kernel has a part in."""

    def _along(self, positions: np.ndarray) -> Annotated[np.ndarray, "positions points 1+coordinates"]:
        slopes = ((positions - self.positions[:, None]) @ self.jacobians).swapaxes(0, 1)
        return np.concatenate([np.ones((*slopes.shape[:2], 1)), slopes], 2)

    def cross_covariance(self, positions: np.ndarray) -> Annotated[np.ndarray, "positions points 1+coordinates"]:
        """Of the values at `positions` with each point's value and gradient."""
        return _correlations(positions, self.positions)[..., None] * self._along(positions)

    def covariance(self) -> Annotated[np.ndarray, "points 1+coordinates points 1+coordinates"]:
        """Among each point's value and gradient."""
        along = self._along(self.positions)
        blocks = along.transpose(1, 2, 0)[..., None] * along[:, None]
        blocks[:, 1:, :, 1:] += np.tensordot(self.jacobians, self.jacobians, (1, 1))
        # Exact differences keep it positive definite even with a point that is very far out.
        blocks *= np.exp(((self.positions[:, None] - self.positions) ** 2).sum(2) / -2)[:, None, :, None]
        return blocks

    def predict(self, positions: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The cross-covariance times `coefficients`, without forming it."""
        if positions.shape[1] == 1 and len(positions) > len(_TABLE):
            table = _TABLE * (np.ptp(self.positions) / 2 + 5) + (self.positions.min() + self.positions.max()) / 2
            return np.interp(positions[:, 0], table, self.predict(table[:, None], coefficients))
        own = coefficients[:, self.seen]
        tilts = np.einsum("qit,qt->qi", self.jacobians, own[:, 1:])
        terms = np.column_stack([own[:, 0] - (tilts * self.positions).sum(1), tilts])
        blocks = np.array_split(positions, 1 + len(positions) * len(own) // 2**16)  # each fits the processor's cache
        sums = np.concatenate([_correlations(block, self.positions) @ terms for block in blocks])
        return sums[:, 0] + np.einsum("pi,pi->p", sums[:, 1:], positions)


def _correlations(these: np.ndarray, those: np.ndarray) -> np.ndarray:
    """One product gives minus half of every squared distance."""
    left, right = ([each, np.einsum("pi,pi->p", each, each) / -2, np.ones(len(each))] for each in (these, those))
    exponents = np.column_stack(left) @ np.column_stack([right[0], right[2], right[1]]).T
    return np.exp(np.clip(exponents, -200, 0, out=exponents), out=exponents)


class Surrogate:
    _variances: Annotated[np.ndarray, "kernels"]

    def __init__(self, points: list[Point], start: Trend, previous: "Surrogate | None" = None) -> None:
        """The trend is sought from `start`, and leans on it where the points say nothing."""
        thetas = np.array([point.theta for point in points])
        observed = np.array([np.r_[point.log_density, point.gradient] for point in points])
        # Points far down a slope should not bend the fit where the mass is.
        depths = np.maximum(observed[:, 0].max() - observed[:, 0] - len(start.origin) / 2, 0)
        slack = 1 + (depths / 3) ** 2
        self.trend = trend = _fit_trend(thetas, observed, slack, start)

        # From here on, gradients are over an sd of each coordinate with the others fixed.
        sds = trend.scales / np.linalg.norm(trend.whitening, axis=0)
        residuals = (observed - np.column_stack(trend(thetas))) * np.r_[1, sds]
        slopes = np.exp(trend.whiten(thetas)[1]) * sds / trend.scales
        jacobians = [np.full((len(points), 1, 1), each) for each in sds / trend.scales / _LENGTHS[0]]
        jacobians.append(trend.whitening * slopes[:, None] / _LENGTHS[1])
        seen = [*(slice(0, k + 1, k) for k in range(1, len(sds) + 1)), slice(None)]
        self._inputs = list(map(_Inputs, self._positions(thetas), jacobians, seen))

        errors = np.outer(slack, np.r_[VALUE_ERROR, np.full(len(sds), _GRADIENT_ERROR)])
        noise = np.diag(errors.ravel() ** 2).reshape(errors.shape * 2)
        noise += np.diag(np.r_[0, np.full(len(sds), _GRADIENT_BIAS**2)])[:, None]
        variances = previous._variances if previous else np.full(len(seen), 0.1)
        self._variances, self._whitening = _fit_variances(self._inputs, noise, residuals, variances)
        self._coefficients = (self._whitening @ residuals.ravel() @ self._whitening).reshape(residuals.shape)

    def _positions(self, thetas: np.ndarray) -> list[np.ndarray]:
        alone = (thetas - self.trend.origin) / self.trend.scales / _LENGTHS[0]
        return [*alone.T[..., None], self.trend.whiten(thetas)[0] / _LENGTHS[1]]

    def __call__(self, thetas: np.ndarray) -> np.ndarray:
        parts = zip(self._variances, self._inputs, self._positions(thetas), strict=True)
        return self.trend(thetas)[0] + sum(size * inputs.predict(at, self._coefficients) for size, inputs, at in parts)

    def covariance(self, thetas: np.ndarray) -> np.ndarray:
        """Of its errors at `thetas`."""
        prior, cross = np.zeros((len(thetas), len(thetas))), np.zeros((len(thetas), *self._coefficients.shape))
        for size, inputs, at in zip(self._variances, self._inputs, self._positions(thetas), strict=True):
            prior += size * _correlations(at, at)
            cross[..., inputs.seen] += size * inputs.cross_covariance(at)
        explained = cross.reshape(len(thetas), -1) @ self._whitening.T
        return prior - explained @ explained.T


def _fit_trend(thetas: np.ndarray, observed: np.ndarray, slack: np.ndarray, start: Trend) -> Trend:
    dimension = len(start.origin)
    lower, root = np.tril_indices(dimension), np.linalg.inv(start.whitening)

    def moved(changes: np.ndarray) -> Trend:
        level, powers, shift, entries = np.split(changes, [1, 1 + dimension, 1 + 2 * dimension], -1)
        factor = np.zeros((*changes.shape[:-2], dimension, dimension))
        entries = np.where(lower[0] == lower[1], np.exp(entries), entries)
        factor[..., lower[0], lower[1]] = entries.reshape(*factor.shape[:-2], -1)
        mean, whitening = start.mean + shift @ root.T, factor @ start.whitening
        return Trend(start.origin, start.scales, start.powers + powers, mean, whitening, start.level + level[..., 0])

    def misfit(changes: np.ndarray) -> np.ndarray:
        trend, errors = moved(changes[:, None]), 0.15 * slack
        values, gradients = trend(thetas)
        slopes = (observed[:, 1:] - gradients) * start.scales @ root / errors[:, None]
        # A power of about one in theta itself is usual, and so a tight coordinate is hardly skewed.
        priors = trend.powers[:, 0] / np.minimum(0.03 + start.scales, 0.4), changes[:, 1 + dimension :] / 2
        return np.concatenate([(observed[:, 0] - values) / errors, slopes.reshape(len(changes), -1), *priors], 1)

    return moved(robust_least_squares(misfit, 1 + 2 * dimension + len(lower[0])))


def _fit_variances(
    kernels: list[_Inputs], noise: np.ndarray, residuals: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each kernel's variance, by MacKay's (1992) fixed point, and the inverse root of the whole covariance."""
    blocks = [(kernel.seen, kernel.covariance()) for kernel in kernels]
    for remaining in range(6, -1, -1):
        total = noise.copy()
        for variance, (seen, block) in zip(variances, blocks, strict=True):
            total[:, seen, :, seen] += variance * block
        total = total.reshape(residuals.size, -1)
        np.fill_diagonal(total, total.diagonal() * (1 + 1e-10))
        whitening = _inverse_root(total)
        inverse = (whitening.T @ whitening).reshape(noise.shape)
        coefficients = np.tensordot(inverse, residuals)
        squares = [np.vdot(np.tensordot(block, coefficients[:, seen]), coefficients[:, seen]) for seen, block in blocks]
        traces = [np.vdot(block, inverse[:, seen, :, seen]) for seen, block in blocks]
        # As if one more residual of each had been seen, so that a few lucky points do not make it sure.
        better = np.minimum((variances**2 * squares + 0.2**2) / (variances * traces + 1), 25)
        if not remaining or np.abs(np.log(better / variances)).max() < 0.15:
            break
        variances = better
    return variances, whitening


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    """The inverse of the Cholesky factor, by halves. SciPy's LAPACK has threads of its own, which fight NumPy's."""
    if len(matrix) <= 48:
        return np.linalg.inv(np.linalg.cholesky(matrix))
    half, result = len(matrix) // 2, np.zeros_like(matrix)
    result[:half, :half] = first = _inverse_root(matrix[:half, :half])
    below = matrix[half:, :half] @ first.T
    result[half:, half:] = second = _inverse_root(matrix[half:, half:] - below @ below.T)
    result[half:, :half] = -second @ below @ first
    return result
