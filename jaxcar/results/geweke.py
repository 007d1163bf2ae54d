"""Geweke's (1992) score: does the start of a chain have the same mean as its end?"""

import numpy as np

_SHORTEST = 5


def geweke_scores(draws: np.ndarray) -> np.ndarray:
    """For shape (chain, draw, k), the score of the chain where it is furthest from zero. NaN under 50 draws.

    It sets the first tenth of a chain against the last half.
    """
    length, count = draws.shape[1:]
    if length // 10 < _SHORTEST:
        return np.full(count, np.nan)
    start, end = draws[:, : length // 10], draws[:, -(length // 2) :]
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = (start.mean(1) - end.mean(1)) / np.sqrt(_variance_of_mean(start) + _variance_of_mean(end))
    return scores[np.abs(scores).argmax(0), np.arange(count)]


def _variance_of_mean(draws: np.ndarray) -> np.ndarray:
    """From the spectrum at zero of the autoregression with the best AIC, found by Levinson's recursion."""
    length = draws.shape[1]
    centred = draws - draws.mean(1, keepdims=True)
    longest = min(int(10 * np.log10(length)), length // 4)
    covariances = np.stack([(centred[:, lag:] * centred[:, : length - lag]).sum(1) for lag in range(longest + 1)])
    covariances /= length
    weights, noise = covariances[:0], covariances[0]
    best, spectrum = length * np.log(noise), noise * length / (length - 1)
    for order in range(1, longest + 1):
        last = (covariances[order] - (weights * covariances[order - 1 : 0 : -1]).sum(0)) / noise
        weights, noise = np.concatenate([weights - last * weights[::-1], last[None]]), noise * (1 - last**2)
        aic = length * np.log(noise) + 2 * order
        spectrum = np.where(aic < best, noise * length / (length - order - 1) / (1 - weights.sum(0)) ** 2, spectrum)
        best = np.minimum(best, aic)
    return spectrum / length
