"""Sites in compact tiles, so that a window visits only the tiles within its reach, and the windows' radii."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from jaxcar.explore.gwr.sites import EARTH_RADIUS_KM

_DISTANCES_AT_ONCE = 2**18
_TREE_SHARE = 40
"""A tree beats a full scan while the neighbours wanted are under one in this many."""


class Tiling:
    """Groups points into equal tiles of near neighbours. The last is filled by repeating a point."""

    def __init__(self, points: np.ndarray, largest: int) -> None:
        count = -(-len(points) // largest)
        width = -(-len(points) // count)
        self.order = _bisect(points, np.arange(len(points)), width)
        self.members = np.pad(self.order, (0, count * width - len(points)), mode="edge").reshape(count, width)
        self.genuine = (np.arange(count * width) < len(points)).reshape(count, width)
        self.low, self.high = points[self.members].min(axis=1), points[self.members].max(axis=1)

    def gaps(self, other: "Tiling") -> np.ndarray:
        """A lower bound on the distance between each of these tiles and each of the other's."""
        apart = np.maximum(self.low[:, None] - other.high, other.low - self.high[:, None])
        return np.linalg.norm(np.maximum(apart, 0), axis=-1)

    def restore(self, tiled: np.ndarray) -> np.ndarray:
        """From tiles back to the order of the points."""
        return np.asarray(tiled)[self.genuine][np.argsort(self.order)]


def _bisect(points: np.ndarray, members: np.ndarray, width: int) -> np.ndarray:
    if len(members) <= width:
        return members
    longest = np.ptp(points[members], axis=0).argmax()
    members = members[np.argsort(points[members, longest], kind="stable")]
    cut = width * (-(-len(members) // width) // 2)
    return np.r_[_bisect(points, members[:cut], width), _bisect(points, members[cut:], width)]


def neighbour_radii(sites: np.ndarray, observed: np.ndarray, ranks: Sequence[float], spherical: bool) -> np.ndarray:
    """The distance from each site to its k-th nearest observation, itself included: shape (ranks, sites)."""
    whole = np.asarray(ranks).astype(int)
    if whole.max() * _TREE_SHARE < len(observed):
        radii = KDTree(observed).query(sites, k=whole)[0].T
    else:
        radii = np.empty((len(whole), len(sites)))
        step = max(_DISTANCES_AT_ONCE // len(observed), 1)
        for start in range(0, len(sites), step):
            squares = cdist(sites[start : start + step], observed, "sqeuclidean")
            squares.partition(whole.max() - 1, axis=1)
            radii[:, start : start + step] = np.sqrt(np.sort(squares[:, : whole.max()], axis=1)[:, whole - 1].T)
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(radii / (2 * EARTH_RADIUS_KM), 1)) if spherical else radii
