"""What the families of counts share: sizes, blank rows and censoring.

A censored row's likelihood is the sum of the probabilities below its limit. In each family the probability of j is that
of zero, times a coefficient, times the j-th power of one ratio. Summed in logs, that is smooth in every parameter and
accurate to rounding however small the probability is.
"""

from abc import abstractmethod
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcar.model.families.base import Family
from jaxcar.runtime.pytree import pytree


@pytree
class CountFamily(Family):
    response: Any
    observed: Any
    censored: Any
    sizes: Any
    """NaN where blank, so the likelihood must not read it."""
    limits: Any
    """A censored count lies below this whole number. Zero in the other rows."""
    censored_rows: Any
    """Padded with repeats, so that a few more censored rows need no new program."""
    censored_slots: Any
    """Each row's place in `censored_rows`."""
    censored_terms: Any
    """Shape (largest limit, censored rows): the log coefficient of each count, and -inf from the row's limit on."""
    constant: Any

    @classmethod
    def of(cls, response: Any, size: Any = None, limits: Any = None) -> Self:
        response = np.asarray(response, float)
        sizes = np.ones(len(response)) if size is None else np.array(size, float)
        limits = np.broadcast_to(np.ceil(np.nan if limits is None else limits), response.shape)
        counted = ~np.isnan(response) & (sizes > 0)
        censored = np.isnan(response) & (sizes > 0) & (limits <= cls._largest_count(sizes))
        observed, limits = counted | censored, np.where(censored, limits, 0.0)
        response, used_sizes = np.where(counted, response, 0.0), np.where(observed, sizes, 0.0)

        rows = np.flatnonzero(censored).astype(np.int32)
        step = 2 ** max(len(rows).bit_length() - 3, 3)
        rows = np.resize(rows, -(-len(rows) // step) * step)
        counts = np.arange(limits.max(initial=0))[:, None]
        possible = counts < limits[rows]
        steps = np.where(possible & (counts > 0), cls._steps(np.maximum(counts, 1), sizes[rows]), 1)
        return cls(
            response=response,
            observed=observed,
            censored=censored,
            sizes=sizes,
            limits=limits,
            censored_rows=rows,
            censored_slots=np.maximum(np.cumsum(censored) - 1, 0).astype(np.int32),
            censored_terms=np.where(possible, np.log(steps).cumsum(0), -np.inf),
            **cls._own_fields(response, used_sizes),
        )

    @staticmethod
    @abstractmethod
    def _largest_count(sizes: np.ndarray) -> Any:
        """A limit above this says nothing."""

    @staticmethod
    @abstractmethod
    def _steps(counts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The coefficient of each count over that of the count before."""

    @classmethod
    @abstractmethod
    def _own_fields(cls, response: np.ndarray, sizes: np.ndarray) -> dict[str, np.ndarray]:
        """`constant` and the subclass's fields. Both arguments are zero in a row not observed."""

    def size(self) -> np.ndarray:
        return self.sizes

    def _at_censored(self, values: Any) -> Array:
        """The censored rows of anything that broadcasts against the rows."""
        values = jnp.atleast_1d(values)
        return values if values.shape[-1] == 1 else values.at[..., self.censored_rows].get(mode="promise_in_bounds")

    def _with_censored(self, kernel: Array, log_ratio: Array, log_coefficients: Any = 0.0) -> Array:
        """Add the counts above zero to the censored rows, where `kernel` holds the log probability of zero."""
        counts = np.arange(len(self.censored_terms), dtype=float)[:, None]
        terms = counts * log_ratio[..., None, :] + (log_coefficients + self.censored_terms)
        peak = lax.stop_gradient(terms.max(-2))
        total = peak + jnp.log(jnp.exp(terms - peak[..., None, :]).sum(-2))
        return kernel + jnp.where(self.censored, total.at[..., self.censored_slots].get(mode="promise_in_bounds"), 0)

    def _guesses(self) -> tuple[np.ndarray, np.ndarray]:
        """Counts and sizes, with a censored count in the middle of its range, and zeros in a row not observed."""
        return np.where(self.censored, (self.limits - 1) / 2, self.response), np.where(self.observed, self.sizes, 0)


@pytree
class RateFamily(CountFamily):
    """Counts with mean exposure * exp(eta)."""

    size_option: ClassVar[str | None] = "exposure"
    ratio_name: ClassVar[str | None] = "relative risk"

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

    def max_step(self) -> float:
        return 1.5

    @staticmethod
    def inverse_link(eta: Any) -> Any:
        return jnp.exp(eta) if isinstance(eta, jax.Array) else np.exp(eta)

    @staticmethod
    def link(risk: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(risk)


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
