"""The bandwidth with the lowest AICc.

The curve has local minima, which trap a golden-section search. So scan the whole range, then close in on the best dips.
"""

import numpy as np

from jaxcar.explore.gwr.problem import Problem

_PAIRS_PER_SCAN = 2e8
"""Sets the number of bandwidths in the scan: small maps can afford every one."""
_DIPS = 3
_HOPELESS = 10.0
"""A dip this far above the best AICc is not followed."""
_RESOLUTION = 1e-3


def best_bandwidth(problem: Problem) -> float:
    """Skips bandwidths with a singular or unconverged window. If all have one, gives the widest."""
    low, high = problem.limits()
    count = int(np.clip(_PAIRS_PER_SCAN / problem.count**2, 20, 500 if problem.adaptive else 80))
    exhaustive = problem.adaptive and high - low < count
    candidates = np.arange(low, high + 1) if exhaustive else np.geomspace(low, high, count)
    scores: dict[float, float] = {}
    while fresh := set((np.round(candidates) if problem.adaptive else candidates).tolist()) - set(scores):
        bandwidths = sorted(fresh, reverse=True)
        scores.update(dict.fromkeys(bandwidths, np.inf))
        for bandwidth, radii in zip(bandwidths, problem.radii(bandwidths), strict=True):
            evaluation = problem.evaluate(radii)
            if evaluation.fits.singular.any():
                break  # narrower windows are singular too
            if evaluation.fits.converged.all():
                scores[bandwidth] = evaluation.aicc
        candidates = _beside_dips(scores)
    return min(scores, key=lambda bandwidth: (scores[bandwidth], -bandwidth))


def _beside_dips(scores: dict[float, float]) -> np.ndarray:
    """The midpoints on either side of the lowest local minima."""
    bandwidths, values = np.array(sorted(scores.items())).T
    padded = np.r_[np.inf, values, np.inf]
    dips = np.flatnonzero((values <= padded[:-2]) & (values < padded[2:]) & (values < values.min() + _HOPELESS))
    dips = dips[np.argsort(values[dips])[:_DIPS]]
    left = np.intersect1d(np.r_[dips - 1, dips], np.flatnonzero(np.diff(np.log(bandwidths)) > _RESOLUTION))
    return (bandwidths[left] + bandwidths[left + 1]) / 2
