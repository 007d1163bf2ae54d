"""Large arrays as smooth functions of theta, from their values at a few points.

Multiquadrics (Hardy, 1971) interpolate between the points. Each array keeps only its leading principal components, so
more points make it more accurate and no slower.
"""

from collections.abc import Sequence
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcar.arrays import Floats
from jaxcar.runtime.pytree import pytree
from jaxcar.sparse.tiles import set_window, window

_CHUNK = 256


@pytree
class Series:
    mean: Annotated[Floats, "..."]
    terms: Annotated[Floats, "terms ..."]
    mixing: Annotated[Floats, "terms points+1"]

    @classmethod
    def fit(cls, values: np.ndarray, cardinal: np.ndarray, count: int, weights: np.ndarray, metric: Any) -> "Series":
        """`values` has a row for each point, and is overwritten."""
        flat = values.reshape(len(values), -1)
        mean = (weights / weights.sum()).astype(flat.dtype) @ flat
        flat -= mean
        scaled = flat * np.ravel(metric).astype(flat.dtype)
        gram, roots = (scaled @ scaled.T).astype(float), np.sqrt(weights)
        variances, axes = (each[..., ::-1][..., :count] for each in np.linalg.eigh(roots[:, None] * gram * roots))
        combinations = axes.T * roots
        live = variances > 100 * np.finfo(flat.dtype).eps * variances[0]
        scores = (live / np.where(live, variances, 1))[:, None] * combinations @ gram
        terms = combinations.astype(flat.dtype) @ flat
        return cls(mean.reshape(values.shape[1:]), terms.reshape(count, *values.shape[1:]), scores @ cardinal)

    def __call__(self, features: Array) -> Array:
        scores = (self.mixing * features).sum(1).astype(self.terms.dtype)
        return sum((score * term for score, term in zip(scores, self.terms, strict=True)), jnp.asarray(self.mean))

    def overwrite(self, values: Array, features: Array, length: Array) -> Array:
        """Only the first `length` entries, or a few more. Fresh memory would take longer than the arithmetic."""
        chunk = min(_CHUNK, len(values))

        def fill(index: Array, values: Array) -> Array:
            start = jnp.minimum(index * chunk, len(values) - chunk)
            terms = lax.dynamic_slice_in_dim(self.terms, start, chunk, 1, allow_negative_indices=False)
            return set_window(
                values, start, Series(window(jnp.asarray(self.mean), start, chunk), terms, self.mixing)(features)
            )

        return lax.fori_loop(0, -(-length // chunk), fill, values)


@pytree
class Interpolant:
    points: Annotated[Floats, "points theta"]
    lengths: Annotated[Floats, "theta"]
    series: Any
    """A pytree of `Series`."""

    def fitted(
        self, points: np.ndarray, lengths: np.ndarray, weights: np.ndarray, values: Sequence[Any], metrics: Any
    ) -> "Interpolant":
        """With the same shapes. The components are those that matter most under `weights` and `metrics`."""
        kernel = np.sqrt(1 + (((points[:, None] - points) / lengths) ** 2).sum(2))
        system = np.block([[kernel, np.ones((len(points), 1))], [np.ones(len(points)), 0]])
        cardinal = np.linalg.pinv(system, 1e-12, hermitian=True)[:-1]

        def fit(metric: Any, blank: Series, *each: np.ndarray) -> Series:
            return Series.fit(np.stack(each), cardinal, len(blank.terms), weights, metric)

        return Interpolant(points, lengths, jax.tree.map(fit, metrics, self.series, *values))

    def features(self, theta: Array) -> Array:
        """What each series is called with. Beyond the points, theta is held at their edge."""
        inside = jnp.clip(theta, self.points.min(0), self.points.max(0))
        return jnp.append(jnp.sqrt(1 + (((inside - self.points) / self.lengths) ** 2).sum(1)), 1)
