"""Marginal posteriors of an array of quantities, element by element."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, TypeVar, cast

import numpy as np
from scipy.special import ndtr, ndtri

from jaxcar.arrays import Floats

Transform = Callable[[np.ndarray], np.ndarray]
Values = TypeVar("Values", bound=Floats)

_CHUNK_ELEMENTS = 2**21
_SCORES, _SCORE_WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_SCORE_WEIGHTS = _SCORE_WEIGHTS / _SCORE_WEIGHTS.sum()


class Marginals(ABC):
    """Subclasses are dataclasses of arrays, whose first axis runs over draws or mixture components."""

    @abstractmethod
    def scenarios(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Chunks of (weights, values, sources). The weights of all chunks sum to one.

        `values` has shape (k, ...) and `sources` says which draw or component each came from. A weighted sum over
        scenarios is the expectation of any function of one element.
        """

    @abstractmethod
    def quantile(self, levels: Sequence[float]) -> np.ndarray:
        """Shape (len(levels), ...)."""

    @abstractmethod
    def tail(self, threshold: float | np.ndarray) -> np.ndarray:
        """The probability of exceeding the threshold."""

    def moments(self, transform: Transform | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation, of the quantities or of a function of each."""
        origin = first = second = np.zeros(())
        for position, (weights, values, _) in enumerate(self.scenarios()):
            values = values if transform is None else transform(values)
            if position == 0:
                origin = values[len(values) // 2].astype(float)
            shifted = values - origin
            first = first + np.tensordot(weights, shifted, 1)
            second = second + np.tensordot(weights, shifted**2, 1)
        return origin + first, np.sqrt(np.maximum(second - first**2, 0))


@dataclass(frozen=True)
class Sample(Marginals):
    """Weighted draws."""

    values: Annotated[np.ndarray, "draws ..."]
    weights: Annotated[np.ndarray, "draws"]

    @classmethod
    def of_chains(cls, draws: np.ndarray) -> "Sample":
        count = draws.shape[0] * draws.shape[1]
        return cls(draws.reshape(count, *draws.shape[2:]), np.full(count, 1 / count))

    def scenarios(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        step = max(_CHUNK_ELEMENTS // max(self.values[0].size, 1), 1)
        for start in range(0, len(self.weights), step):
            chunk = slice(start, start + step)
            yield self.weights[chunk], self.values[chunk], np.arange(len(self.weights))[chunk]

    def quantile(self, levels: Sequence[float]) -> np.ndarray:
        if np.ptp(self.weights) == 0:
            return np.quantile(self.values, levels, axis=0)
        return np.quantile(self.values, levels, axis=0, weights=self.weights, method="inverted_cdf")

    def tail(self, threshold: float | np.ndarray) -> np.ndarray:
        total = sum(np.tensordot(weights, values > threshold, 1) for weights, values, _ in self.scenarios())
        return np.clip(total, 0, 1)


@dataclass(frozen=True)
class SkewMixture(Marginals):
    """A mixture of skewed bells, each given by its mean, standard deviation and skewness.

    A bell is a standard normal z bent into z + b z^2 + b^2 z^3 / 3 (Hall, 1992), which increases everywhere and has
    an inverse in closed form.
    """

    weights: Annotated[np.ndarray, "components"]
    means: Annotated[np.ndarray, "components ..."]
    sds: Annotated[np.ndarray, "components ..."]
    skews: Annotated[np.ndarray, "components ..."]

    @cached_property
    def _bells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The location, scale and bend of each component."""
        bends = np.linspace(-0.2, 0.2, 81)
        centred = bent(_SCORES[:, None], bends) - bends
        sds = np.sqrt(_SCORE_WEIGHTS @ centred**2)
        bend = np.interp(self.skews, _SCORE_WEIGHTS @ centred**3 / sds**3, bends)
        scale = np.maximum(self.sds, 1e-150) / np.sqrt(1 + 4 * bend**2 + 5 * bend**4 / 3)
        return self.means - scale * bend, scale, bend

    def scenarios(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        scores = _SCORES.reshape(-1, *[1] * (self.means.ndim - 1))
        for source, (location, scale, bend) in enumerate(zip(*self._bells, strict=True)):
            values = location + scale * bent(scores, bend)
            yield self.weights[source] * _SCORE_WEIGHTS, values, np.full(len(_SCORES), source)

    def moments(self, transform: Transform | None = None) -> tuple[np.ndarray, np.ndarray]:
        if transform is not None:
            return super().moments(transform)
        mean = np.tensordot(self.weights, self.means, 1)
        return mean, np.sqrt(np.tensordot(self.weights, self.sds**2 + (self.means - mean) ** 2, 1))

    def tail(self, threshold: float | np.ndarray) -> np.ndarray:
        location, scale, bend = self._bells
        standard = np.clip((threshold - location) / scale, -1e6, 1e6)
        return np.clip(np.tensordot(self.weights, ndtr(-_unbend(standard, bend)[0]), 1), 0, 1)

    def quantile(self, levels: Sequence[float]) -> np.ndarray:
        return np.stack([self._quantile(level) for level in levels])

    def _quantile(self, level: float) -> np.ndarray:
        """Newton's method, kept between the smallest and the largest quantile of a component."""
        location, scale, bend = (part.reshape(len(self.weights), -1) for part in self._bells)
        each = location + scale * bent(ndtri(level), bend)
        low, high, guess = each.min(0), each.max(0), self.weights @ each
        open_ = np.arange(guess.size)
        for _ in range(100):
            here = guess[open_]
            score, slope = _unbend((here - location) / scale, bend)
            excess = self.weights @ ndtr(score) - level
            density = self.weights @ (np.exp(-(score**2) / 2) / (slope * scale)) / np.sqrt(2 * np.pi)
            low[open_] = np.where(excess < 0, here, low[open_])
            high[open_] = np.where(excess > 0, here, high[open_])
            step = here - excess / np.maximum(density, 1e-300)
            inside = (step >= low[open_]) & (step <= high[open_])
            guess[open_] = np.where(inside, step, (low[open_] + high[open_]) / 2)
            # Newton's error is about the square of its step, in units of the narrowest component.
            close = inside & (np.abs(step - here) < 1e-3 * scale.min(0))
            still = (np.abs(excess) > 1e-6) & ~close & (high[open_] > low[open_])
            if not still.any():
                break
            if not still.all():
                open_, location, scale, bend = (part[..., still] for part in (open_, location, scale, bend))
        return guess.reshape(self.means.shape[1:])


def bent(score: Values, bend: Values) -> Values:
    return cast(Values, score + bend * score**2 + bend**2 * score**3 / 3)


def _unbend(value: np.ndarray, bend: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The normal score of a value, and the slope of the bend there."""
    root = np.cbrt(1 + 3 * bend * value)
    return 3 * value / (root**2 + root + 1), np.maximum(root**2, 1e-12)
