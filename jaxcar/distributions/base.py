"""What the distributions and priors share: tables, a cache, and checks of their arguments."""

import functools
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcar.errors import InputError, first_few
from jaxcar.graph import Graph
from jaxcar.runtime.pytree import pytree, static

P = ParamSpec("P")
T = TypeVar("T")


@pytree
class Unbatched(Generic[T]):
    """Tables that follow from the graph, and so are the same throughout a batch."""

    tables: T
    ranks: tuple[int, ...] = static()

    @classmethod
    def of(cls, tables: T) -> "Unbatched[T]":
        return cls(tables, tuple(map(np.ndim, jax.tree.leaves(tables))))

    def get(self) -> T:
        leaves, structure = jax.tree.flatten(self.tables)
        return jax.tree.unflatten(structure, map(_without_batch, leaves, self.ranks))


def _without_batch(table: Any, rank: int) -> Any:
    if np.ndim(table) == rank:
        return table
    first = (0,) * (table.ndim - rank)
    if not is_concrete(table):
        return table[first]
    table = np.asarray(table)
    if (table != table[first]).any():
        raise InputError("These stacked distributions are on different graphs. Evaluate them under jax.vmap.")
    return table[first]


def per_graph(build: Callable[P, T]) -> Callable[P, T]:
    """Remember a pytree of NumPy arrays, and give each caller views of its own.

    JAX knows an array by identity. One that a float32 program has closed over stays float32 to it, even under float64.
    """
    cached: Any = functools.lru_cache(maxsize=16)(build)

    @functools.wraps(build)
    def fresh(*arguments: P.args, **options: P.kwargs) -> T:
        return jax.tree.map(lambda leaf: np.asarray(leaf).view(), cached(*arguments, **options))

    return fresh


def is_concrete(tree: Any) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def real(value: Any) -> Any:
    """A floating-point array. Numbers from outside JAX keep their float64 digits until they are used."""
    if isinstance(value, jax.Array) or not is_concrete(value):
        return jnp.asarray(value, jnp.result_type(*jax.tree.leaves(value), 0.0))
    return value if type(value) is float else np.asarray(value, float)


def per_node(parameter: Any) -> Any:
    """A parameter with a last axis added, to broadcast against vectors."""
    return parameter[..., None] if jnp.ndim(parameter) else parameter


def require_graph(graph: Any, owner: str) -> Graph:
    if not isinstance(graph, Graph):
        raise InputError(
            f"The graph of {owner} must be a jaxcar.Graph, not {type(graph).__name__}. Build one with "
            "Graph.from_geodataframe, from_edges, from_sparse, from_libpysal or read."
        )
    return graph


def require_below_one(value: Any, name: str, owner: str, *, signed: bool, at_one: str) -> None:
    """Require a concrete value to lie in [0, 1), or in (-1, 1) if it is `signed`."""
    if not is_concrete(value):
        return
    values = np.ravel(np.asarray(value))
    wrong = values[~((values < 1) & (values > -1 if signed else values >= 0))]
    if len(wrong):
        remedy = f" At {name} = 1 {at_one}" if (wrong >= 1).any() else ""
        raise InputError(f"{owner} needs {'-1 <' if signed else '0 <='} {name} < 1, not {first_few(wrong)}.{remedy}")
