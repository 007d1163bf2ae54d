"""What the families of counts share: sizes, blank rows and censoring.

A censored row's likelihood is the sum of the probabilities in its range. In each family the probability of j is that
of zero, times a coefficient, times the j-th power of one ratio. Summed in logs, that is smooth in every parameter and
accurate to rounding however small the probability is.
"""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcar.arrays import Booleans, Floats, Integers
from jaxcar.model.families.base import Family
from jaxcar.model.families.links import LOG, Link
from jaxcar.runtime.pytree import pytree
from jaxcar.sparse.padding import size_class

_SHIFT = 8
_STIRLING = (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
"""From `_SHIFT` on, these terms leave an error near 1e-14."""


@pytree
class CountFamily(Family):
    discrete: ClassVar[bool] = True

    response: Annotated[Floats, "rows"]
    observed: Annotated[Booleans, "rows"]
    censored: Annotated[Booleans, "rows"]
    sizes: Annotated[Floats, "rows"]
    """NaN where blank, so the likelihood must not read it."""
    least: Annotated[Floats, "rows"]
    """A censored count is at least this whole number. Zero in the other rows."""
    limits: Annotated[Floats, "rows"]
    """A censored count lies below this whole number. Zero in the other rows."""
    censored_rows: Annotated[Integers, "censored"]
    """Padded with repeats, so that a few more censored rows need no new program."""
    censored_slots: Annotated[Integers, "rows"]
    """Each row's place in `censored_rows`."""
    censored_terms: Annotated[Floats, "counts censored"]
    """The log coefficient of each count up to the largest limit, and -inf outside the row's range."""
    constant: Annotated[Floats, "rows"]

    @classmethod
    def restore(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        response = np.asarray(arrays["response"], float)

        def column(name: str, default: float) -> np.ndarray:
            given = arrays.get(name)
            return np.full(len(response), default if given is None else given, float)

        sizes, least = column("size", 1), np.nan_to_num(np.ceil(column("censored_from", 0)))
        limits = np.minimum(np.ceil(column("censored_below", np.nan)), cls._largest_count(sizes) + 1)
        counted = ~np.isnan(response) & (sizes > 0)
        informative = (limits <= cls._largest_count(sizes)) | ((least > 0) & (least < limits))
        censored = np.isnan(response) & (sizes > 0) & informative
        observed, least, limits = counted | censored, np.where(censored, least, 0.0), np.where(censored, limits, 0.0)
        response, used_sizes = np.where(counted, response, 0.0), np.where(observed, sizes, 0.0)

        rows = np.flatnonzero(censored).astype(np.int32)
        step = 2 ** max(len(rows).bit_length() - 3, 3)
        rows = np.resize(rows, -(-len(rows) // step) * step)
        counts = np.arange(limits.max(initial=0))[:, None]
        below = counts < limits[rows]
        steps = np.where(below & (counts > 0), cls._steps(np.maximum(counts, 1), sizes[rows]), 1)
        return cls(
            response=response,
            observed=observed,
            censored=censored,
            sizes=sizes,
            least=least,
            limits=limits,
            censored_rows=rows,
            censored_slots=np.maximum(np.cumsum(censored) - 1, 0).astype(np.int32),
            censored_terms=np.where(below & (counts >= least[rows]), np.log(steps).cumsum(0), -np.inf),
            **cls._own_fields(response, used_sizes),
        )

    def stored(self) -> dict[str, np.ndarray]:
        least, most = self.censored_range()
        data = {"response": self.known_response(), "size": self.size(), "censored_below": most + 1}
        return data | ({"censored_from": least} if np.any(self.least) else {})

    def without(self, rows: np.ndarray) -> Self:
        kept = {name: getattr(self, name) for name in ("censored_rows", "censored_slots", "censored_terms")}
        return dataclasses.replace(super().without(rows), **kept)

    def with_blank_rows(self, rows: int) -> Self:
        family, count = super().with_blank_rows(rows), int(np.sum(self.censored))
        slots = np.resize(np.arange(count), size_class(max(count, 50)) if count else 0)
        tables = {"censored_rows": family.censored_rows[slots], "censored_terms": family.censored_terms[:, slots]}
        return dataclasses.replace(family, **tables)

    def censored_range(self) -> tuple[np.ndarray, np.ndarray]:
        return np.where(self.censored, self.least, np.nan), np.where(self.censored, self.limits - 1, np.nan)

    @staticmethod
    @abstractmethod
    def _largest_count(sizes: np.ndarray) -> Any:
        """The most that a count can be."""

    @staticmethod
    @abstractmethod
    def _steps(counts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The coefficient of each count over that of the count before."""

    @classmethod
    @abstractmethod
    def _own_fields(cls, response: np.ndarray, sizes: np.ndarray) -> dict[str, np.ndarray]:
        """`constant` and the subclass's fields. Both arguments are zero in a row not observed."""

    def size(self) -> np.ndarray:
        return np.asarray(self.sizes)

    def max_step(self) -> float:
        return 1.5

    def _at_censored(self, values: Any) -> Array:
        """The censored rows of anything that broadcasts against the rows."""
        values = jnp.atleast_1d(values)
        return values if values.shape[-1] == 1 else values.at[..., self.censored_rows].get(mode="promise_in_bounds")

    def _with_censored(self, kernel: Array, log_ratio: Array, log_coefficients: Any = 0.0) -> Array:
        """Turn the log probability of zero, which `kernel` holds in a censored row, into that of the row's range."""
        counts = np.arange(len(self.censored_terms), dtype=float)[:, None]
        terms = counts * log_ratio[..., None, :] + (log_coefficients + self.censored_terms)
        peak = lax.stop_gradient(terms.max(-2))
        total = peak + jnp.log(jnp.exp(terms - peak[..., None, :]).sum(-2))
        return kernel + jnp.where(self.censored, total.at[..., self.censored_slots].get(mode="promise_in_bounds"), 0)

    def _guesses(self) -> tuple[np.ndarray, np.ndarray]:
        """Counts and sizes, with a censored count in the middle of its range, and zeros in a row not observed."""
        middle = (self.least + self.limits - 1) / 2
        return np.where(self.censored, middle, self.response), np.where(self.observed, self.sizes, 0)


@pytree
class RateFamily(CountFamily):
    """Counts with mean exposure * exp(eta)."""

    size_option: ClassVar[str | None] = "exposure"
    options: ClassVar[tuple[str, ...]] = ("exposure", "censored_below", "censored_between")
    link_function: ClassVar[Link] = LOG

    @staticmethod
    def _largest_count(sizes: np.ndarray) -> Any:
        return np.inf

    @staticmethod
    def _steps(counts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return 1 / counts

    def level(self) -> float:
        counts, exposure = self._guesses()
        return float(np.log(max(counts.sum(), 0.5) / exposure.sum()))

    def initial_eta(self) -> np.ndarray:
        # Half a case at the pooled rate keeps a zero finite, and a tiny exposure near the rest.
        counts, exposure = self._guesses()
        return np.log((counts + 0.5) / (exposure + 0.5 * np.exp(-self.level())))


def poisson_counts(generator: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    """NumPy refuses a blank or enormous mean. Each stands for its own draw."""
    ordinary = mean < 1e18
    return np.where(ordinary, generator.poisson(np.where(ordinary, mean, 0)), mean)


def log_odds_kernel(log_odds: Array, successes: Any, failures: Any) -> Array:
    """successes log(p) + failures log(1 - p), from one exponential that cannot overflow.

    Either branch is the whole function, so derivatives of any order are right at zero too.
    """
    positive = log_odds > 0
    distance = jnp.where(positive, log_odds, -log_odds)
    return -(successes + failures) * jnp.log1p(jnp.exp(-distance)) - jnp.where(positive, failures, successes) * distance


def log_rising(start: Array, count: Any) -> Array:
    """log Gamma(start + count) - log Gamma(start), by Stirling's series. Subtracting them fails for a huge start."""
    low = start + _SHIFT
    high = low + count
    shifted = (high - 0.5) * jnp.log1p(count / low) + count * (jnp.log(low) - 1) + (_remainder(high) - _remainder(low))
    return shifted - jnp.log(math.prod(1 + count / (start + step) for step in range(_SHIFT)))


def _remainder(x: Array) -> Array:
    inverse, total = 1 / x, jnp.zeros_like(x)
    for coefficient in _STIRLING:
        total = total * inverse**2 + coefficient
    return total * inverse
