"""Exact algebra in float64 for what is worked out once per graph, whatever the caller is tracing."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax
from scipy.linalg import eigvalsh, lapack

from jaxcar import sparse
from jaxcar.runtime.backend import accelerator_layout, default_device
from jaxcar.runtime.programs import Program
from jaxcar.sparse.padding import pad_matrix

DENSE_LIMIT = 600
"""Up to this size, LAPACK has finished long before a compilation would."""


def plan_for(rows: Any, cols: Any, groups: Any) -> sparse.Plan:
    """The analysis of a pattern. The last few are remembered."""
    return _analyse(*(np.asarray(part, np.int32).tobytes() for part in (rows, cols, groups)), accelerator_layout())


@functools.lru_cache(maxsize=4)
def _analyse(rows: bytes, cols: bytes, groups: bytes, _layout: bool) -> sparse.Plan:
    labels = np.frombuffer(groups, np.int32)
    return sparse.analyse(np.frombuffer(rows, np.int32), np.frombuffer(cols, np.int32), len(labels), labels)


def solver_for(rows: np.ndarray, cols: np.ndarray, groups: np.ndarray, *, inverts: bool = True) -> "_Dense | _Tiled":
    """Log-determinants and selected inverses for one pattern: NaN where the matrix is not positive definite."""
    return _Dense(rows, cols, groups) if len(groups) <= DENSE_LIMIT else _Tiled(plan_for(rows, cols, groups), inverts)


class _Tiled:
    def __init__(self, plan: sparse.Plan, inverts: bool) -> None:
        self.identity = plan.rows == plan.cols
        plan, self.padding = pad_matrix(plan)
        self.plan, self.inverts = _untraced(lambda: jax.device_put(plan)), inverts

    def pencil(self, values: np.ndarray) -> Callable[[float, float], float]:
        """(a, b) -> log|a A + b I|, where A has these entries and lists its diagonal once."""
        return lambda a, b: float(self._run(a * values + b * self.identity, False if self.inverts else None)[0])

    def log_det_and_inverse(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        log_det, inverse = self._run(values, True)
        return float(log_det), inverse[: len(values)]

    def _run(self, values: np.ndarray, invert: bool | None) -> tuple[np.ndarray, np.ndarray]:
        return _untraced(lambda: jax.device_get(_factor(self.plan, np.r_[values, self.padding], invert)))


@Program
def _factor(plan: sparse.Plan, values: Array, invert: Array | None) -> tuple[Array, Array | None]:
    """One program serves calls with and without the inverse. Under None, the inverse is not even compiled."""
    factor = sparse.cholesky(plan, values)
    if invert is None:
        return factor.log_det(), None
    return factor.log_det(), lax.cond(invert, factor.selected_inverse, lambda: jnp.zeros_like(values))


def _untraced(work: Callable[[], Any]) -> Any:
    """A new thread is outside every trace, and has a precision setting of its own."""
    device = default_device()

    def run() -> Any:
        with jax.enable_x64(True), jax.default_device(device):
            return work()

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(run).result()


class _Dense:
    """Replaces the matrix along each group's constant by a known positive number, and then takes that out again.

    There is no dense product here: NumPy and SciPy each bring a BLAS, and their threads fight when both are in use.
    """

    def __init__(self, rows: np.ndarray, cols: np.ndarray, groups: np.ndarray) -> None:
        self.rows, self.cols = np.minimum(rows, cols), np.maximum(rows, cols)
        members = groups[:, None] == np.arange(groups.max(initial=-1) + 1)
        self.constants = members / np.sqrt(members.sum(0))

    def log_det_and_inverse(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        matrix, filler = self._filled(values)
        root, failed = lapack.dpotrf(matrix)
        if failed:
            return np.nan, np.full(len(values), np.nan)
        inverse = lapack.dpotri(root)[0] - sp.csr_array(self.constants) @ (self.constants / filler).T
        return 2 * np.log(root.diagonal()).sum() - np.log(filler).sum(), inverse[self.rows, self.cols]

    def pencil(self, values: np.ndarray) -> Callable[[float, float], float]:
        matrix, filler = self._filled(values)
        spectrum = eigvalsh(matrix)
        return lambda a, b: float(np.log(a * spectrum + b).sum() - np.log(a * filler + b).sum())

    def _filled(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        constants = sp.csr_array(self.constants)
        matrix = np.zeros((len(self.constants),) * 2)
        np.add.at(matrix, (self.rows, self.cols), values)
        np.add.at(matrix, (self.cols, self.rows), np.where(self.rows == self.cols, 0, values))
        filler = constants.power(2).T @ matrix.diagonal()
        matrix -= constants @ (constants.T @ matrix)
        return matrix.T - constants @ (constants.T @ matrix.T - (self.constants * filler).T), filler
