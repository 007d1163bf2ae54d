"""Two small optimisers. Importing SciPy's would take longer than the fits that need them."""

from collections.abc import Callable

import numpy as np

_NUDGE = 1e-7
_MAX_TRIALS = 30
_SETTLED = 1e-3
"""The share of the loss that a step must remove for another to follow."""


def maximise_in_box(precision: np.ndarray, slope: np.ndarray, low: float, high: float) -> np.ndarray:
    """The maximum of `slope x - x precision x / 2` with each x between the bounds, which include zero.

    By active sets, as in Lawson and Hanson (1974).
    """
    x, free = np.zeros(len(slope)), np.ones(len(slope), bool)
    for _ in range(20 * len(slope)):
        move = np.zeros_like(x)
        move[free] = np.linalg.solve(precision[np.ix_(free, free)], (slope - precision @ x)[free])
        bounds = np.where(move > 0, high, low)
        room = np.divide(bounds - x, move, out=np.full(len(x), np.inf), where=move != 0)
        x += min(room.min(), 1) * move
        if room[first := room.argmin()] < 1:
            x[first], free[first] = bounds[first], False
            continue
        inwards = (slope - precision @ x) * np.where(x == low, 1, -1) * ~free
        if inwards.max() <= 1e-12 * np.abs(slope).max():
            break
        free[inwards.argmax()] = True
    return np.clip(x, low, high)


def robust_least_squares(residuals: Callable[[np.ndarray], np.ndarray], size: int) -> np.ndarray:
    """Minimise the sum of sqrt(1 + residual^2) from zero, by Levenberg and Marquardt's method with reweighting.

    `residuals` takes many sets of parameters at once, one in each row.
    """

    def loss(values: np.ndarray) -> float:
        return float((np.hypot(1, values) - 1).sum())

    x, damping, moved = np.zeros(size), 1.0, True
    here = residuals(x[None])[0]
    for _ in range(_MAX_TRIALS):
        if moved:
            jacobian = (residuals(x + _NUDGE * np.eye(size)) - here) / _NUDGE
            weighted = jacobian / np.hypot(1, here)
            curvature, slope = weighted @ jacobian.T, weighted @ here
        move = -np.linalg.solve(curvature + np.diag(damping + 1e-12 * np.diag(curvature)), slope)
        with np.errstate(over="ignore", invalid="ignore"):  # a wild trial is refused
            trial = residuals((x + move)[None])[0]
        gain, expected = loss(here) - loss(trial), -slope @ move / 2
        if moved := gain > 0:
            x, here = x + move, trial
        if expected < _SETTLED * loss(here):
            break
        damping = damping / 4 if gain > expected / 4 else max(8 * damping, 4 * expected / (move @ move))
    return x
