"""A way to the mode in few evaluations, for models in which each is costly. It stops within about an sd."""

import numpy as np

from jaxcar.inference.laplace.mode import Mode, covariance_root, first_point
from jaxcar.inference.laplace.optimise import maximise_in_box
from jaxcar.inference.laplace.points import Evaluator, Point

LOOSE_TOLERANCE = 0.1
"""Of the sites near the mode, where each step is dear."""
_MAX_ITERATIONS = 60
_MAX_RESTARTS = 6
_CLOSE_ENOUGH = 0.3
"""The log density still to be gained."""
_LONGEST_STEP = 1.2


def approach_mode(
    evaluate: Evaluator, dimension: int, sites: np.ndarray, tolerance: float = LOOSE_TOLERANCE
) -> tuple[Mode, list[Point]]:
    """Also returns the points that are near enough to tell of the posterior's shape."""
    point = first_point(evaluate, dimension, sites, 1 + sites.shape[1] / 100)
    # Far from the mode a log density is about exponential in theta, so that its curvature is about its slope.
    precision, known = np.diag(1 + 1.2 * np.abs(point.gradient)), [point]
    for _ in range(_MAX_RESTARTS):
        point, precision = _quasi_newton(evaluate, point, precision, known, tolerance)
        guess = covariance_root(np.linalg.inv(precision))
        mode = _forward_differences(evaluate, point, guess, known, tolerance)
        scales = np.linalg.svd(np.linalg.solve(guess, mode.root), compute_uv=False)
        if mode.found and 1 / 5 < scales.min() <= scales.max() < 5:
            break
        precision = np.linalg.inv(mode.root @ mode.root.T)
    return mode, known


def evaluate_among(
    evaluate: Evaluator, thetas: np.ndarray, known: list[Point], precision: np.ndarray, tolerance: float
) -> list[Point]:
    """Evaluate from sites that the known points suggest. `precision` is about that of theta."""
    return evaluate(thetas, lambda k: _interpolate_sites(known, thetas[k], precision), tolerance)


def _interpolate_sites(known: list[Point], theta: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """A guess at the sites for theta: the average of known ones that best cancels the terms of their Taylor series.

    The sites change about equally over an sd in any direction, and that change bends over a unit of theta.
    """
    apart = np.array([point.theta for point in known]) - theta
    first, bend = apart @ precision @ apart.T, apart @ apart.T
    remainder = np.diag(first) * (1e-3 + np.diag(bend) ** 2) + 1e-3
    weights = np.linalg.solve(first * (1 + bend) + np.diag(remainder), np.ones(len(known)))
    return np.asarray(sum(share * point.sites for share, point in zip(weights / weights.sum(), known, strict=True)))


def _quasi_newton(
    evaluate: Evaluator, point: Point, precision: np.ndarray, known: list[Point], finest: float
) -> tuple[Point, np.ndarray]:
    """BFGS in a box-shaped trust region, so that a flat coordinate does not hold the others back."""
    radius = 1.0
    for _ in range(_MAX_ITERATIONS):
        move = maximise_in_box(precision, point.gradient, -radius, radius)
        if (gain := move @ (point.gradient - precision @ move / 2)) < _CLOSE_ENOUGH:
            break
        theta, tolerance = point.theta + move, finest * max(2 * gain, 1)
        (trial,) = evaluate_among(evaluate, theta[None], known, precision, tolerance)
        if np.isfinite(trial.log_density):
            precision = _update(precision, move, point.gradient - trial.gradient)
            _remember(known, [trial])
        rise = trial.log_density - point.log_density
        if rise > 0 or (rise > -max(tolerance, LOOSE_TOLERANCE) and (point.gradient + trial.gradient) @ move > 0):
            point, radius = trial, min(2 * radius, _LONGEST_STEP)
        else:
            radius = np.abs(move).max() / 2
    return point, precision


def _update(precision: np.ndarray, move: np.ndarray, bend: np.ndarray) -> np.ndarray:
    """BFGS with Powell's (1978) damping, which keeps it positive definite where the log density is convex."""
    expected = precision @ move
    before, now = move @ expected, move @ bend
    if now < 0.2 * before:
        bend = expected + 0.8 * before / (before - now) * (bend - expected)
    return precision - np.outer(expected, expected) / before + np.outer(bend, bend) / (move @ bend)


def _remember(known: list[Point], new: list[Point]) -> None:
    """Points take much memory, so of those far below the best only the latest stay."""
    known += new
    floor = max(point.log_density for point in known) - 20 - len(known[0].theta)
    known[:-4] = [point for point in known[:-4] if point.log_density > floor]


def _forward_differences(
    evaluate: Evaluator, point: Point, root: np.ndarray, known: list[Point], tolerance: float
) -> Mode:
    """The curvature, from the gradient one sd away along each axis. Each goes uphill, where the mass is."""
    for _ in range(4):
        moves = root * np.where(point.gradient @ root < 0, -1, 1)
        points = evaluate_among(evaluate, point.theta + moves.T, known, np.linalg.inv(root @ root.T), tolerance)
        if all(np.isfinite(each.log_density) for each in points):
            break
        root = root / 4
    else:
        return Mode(point, root, np.zeros((len(root), *point.sites.shape)), np.inf, False)
    _remember(known, points)
    curvature = np.array([point.gradient - each.gradient for each in points]) @ moves
    precisions, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    better = covariance_root(moves @ (axes / np.maximum(np.abs(precisions), 1e-2)) @ axes.T @ moves.T)
    slopes = np.einsum("ed,esr->dsr", np.linalg.solve(moves, better), [each.sites - point.sites for each in points])
    return Mode(point, better, slopes, np.inf, ((point.gradient @ better) ** 2).sum() / 2 < 2)
