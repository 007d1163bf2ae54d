"""Rank-normalised R-hat and effective sample sizes (Vehtari et al., 2021).

They are ArviZ's figures, worked out here because importing it would add seconds to every NUTS fit.
"""

from functools import cache
from importlib import metadata

import numpy as np
from scipy.special import ndtri


def convergence(draws: np.ndarray) -> dict[str, np.ndarray]:
    """For draws of shape (chain, draw, k). NaN where there are under four draws, or all are equal."""
    half, count = draws.shape[1] // 2, draws.shape[2]
    if half < 2 or not count:
        return {name: np.full(count, np.nan) for name in ("ess_bulk", "ess_tail", "r_hat")}
    split = np.concatenate([draws[:, :half], draws[:, -half:]])

    def scores(values: np.ndarray) -> np.ndarray:
        ranks = _ranks(values.reshape(-1, count))
        return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(values.shape)

    bulk, folded = scores(split), scores(np.abs(split - np.median(split, (0, 1))))
    tails = (split <= level for level in np.quantile(draws, _tail_levels(), (0, 1)))
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "ess_bulk": _effective_size(bulk),
            "ess_tail": np.minimum(*(_effective_size(tail.astype(float)) for tail in tails)),
            "r_hat": np.maximum(_r_hat(bulk), _r_hat(folded)),
        }


def _ranks(values: np.ndarray) -> np.ndarray:
    """Down each column, from 1. Ties get their average, and a column with a NaN is all NaN."""
    columns = np.ascontiguousarray(values.T)
    order, places = columns.argsort(1), np.arange(len(values))
    ordered = np.take_along_axis(columns, order, 1)
    new = np.pad(ordered[:, 1:] != ordered[:, :-1], ((0, 0), (1, 1)), constant_values=True)
    first = np.maximum.accumulate(np.where(new[:, :-1], places, 0), 1)
    last = np.minimum.accumulate(np.where(new[:, 1:], places, len(values))[:, ::-1], 1)[:, ::-1]
    ranks = np.empty(columns.shape)
    np.put_along_axis(ranks, order, (first + last) / 2 + 1, 1)
    return np.where(np.isnan(ordered[:, -1]), np.nan, ranks.T)


@cache
def _tail_levels() -> tuple[float, float]:
    """The quantiles that the installed ArviZ takes for the tail ESS."""
    return (0.05, 0.95) if metadata.version("arviz").startswith("0.") else (0.11, 0.89)


def _r_hat(chains: np.ndarray) -> np.ndarray:
    length = chains.shape[1]
    return np.sqrt((length - 1) / length + chains.mean(1).var(0, ddof=1) / chains.var(1, ddof=1).mean(0))


def _effective_size(chains: np.ndarray) -> np.ndarray:
    """By Geyer's (1992) initial monotone sequence."""
    count, length = chains.shape[:2]
    spectrum = np.fft.rfft(chains - chains.mean(1, keepdims=True), 2 * length, 1)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, :length].mean(0) / length
    within = covariance[0] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[0] + chains.mean(1).var(0, ddof=1))
    correlation[0] = np.where(within > 0, 1, np.nan)
    last = max((length - 3) // 2, 0)
    pairs = correlation[0 : 2 * last + 1 : 2] + correlation[1 : 2 * last + 2 : 2]
    positive = np.cumprod(pairs[:-1] > 0, 0)
    next_even = np.take_along_axis(correlation, 2 * positive.sum(0)[None], 0)[0]
    time = 2 * (positive * np.minimum.accumulate(pairs[:-1])).sum(0) - 1 + np.maximum(next_even, 0)
    return count * length / np.maximum(time, 1 / np.log10(count * length))
