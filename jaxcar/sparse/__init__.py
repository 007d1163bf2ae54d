"""Sparse algebra in plain JAX: a tiled Cholesky factor with exact sum-to-zero constraints."""

from jaxcar.sparse.factor import Factor, cholesky, inverse_tiles, select
from jaxcar.sparse.plan import Plan, analyse

__all__ = ["Factor", "Plan", "analyse", "cholesky", "inverse_tiles", "select"]
