"""What the loop that runs chains needs from a sampler."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcar.arrays import Integers
from jaxcar.inference.batches import over_batch
from jaxcar.runtime.programs import Program
from jaxcar.runtime.pytree import pytree, static

Carry = TypeVar("Carry")

_CHAINS = "chains"
_LONG_STATE = 8000
"""Only for longer vectors does more optimisation repay its time."""


class Record(NamedTuple):
    quantities: dict[str, Array]
    statistics: dict[str, Array]


@pytree
class Schedule:
    """A block of iterations. Each takes its random numbers from its own number, so the blocks leave no trace."""

    first: Annotated[Integers, ""]
    count: Annotated[Integers, ""]
    warmup: Annotated[Integers, ""]
    capacity: int = static()
    vectorised: bool = static(default=False)

    def in_any_chain(self, flag: Array) -> Array:
        """A loop on this has one counter for all the chains, and so slices where it would otherwise gather."""
        return lax.psum(flag.astype(jnp.int32), _CHAINS) > 0 if self.vectorised else flag


class Sampler(NamedTuple):
    shared: Any
    """What `advance` needs besides the state: a pytree."""
    start: Callable[[np.random.Generator], Any]
    """A chain's first state, in NumPy."""
    advance: Callable[[Any, Any, Array, Schedule], tuple[Any, Record]]
    """A `jax.tree_util.Partial`, so that it can be an argument of a program."""


def record_block(
    iterate: Callable[[Carry, Array], tuple[Carry, Record]], carry: Carry, schedule: Schedule
) -> tuple[Carry, Record]:
    """Like `scan`, but one program serves every length up to the capacity."""
    iterate = jax.jit(iterate)  # traced once, for its shapes and for the loop
    shapes = iterate.eval_shape(carry, schedule.first)[1]
    records = jax.tree.map(lambda each: jnp.zeros((schedule.capacity, *each.shape), each.dtype), shapes)

    def body(index: Array, state: tuple[Carry, Record]) -> tuple[Carry, Record]:
        carry, record = iterate(state[0], schedule.first + index)
        return carry, jax.tree.map(
            lambda all_, one: lax.dynamic_update_index_in_dim(all_, one, index, 0), state[1], record
        )

    return lax.fori_loop(0, schedule.count, body, (carry, records))


def _effort(_advance: Any, _shared: Any, states: Any, *_: Any) -> int:
    return 3 if max(map(np.size, jax.tree.leaves(states))) > _LONG_STATE else 1


@functools.partial(Program, effort=_effort)
def advance_chains(advance: Callable[..., Any], shared: Any, states: Any, seeds: Array, schedule: Schedule) -> Any:
    """Advance a group of chains. States, seeds and results have a leading axis for the chain."""

    schedule = dataclasses.replace(schedule, vectorised=len(seeds) > 1)

    def one(state: Any, seed: Array) -> Any:
        return advance(shared, state, jax.random.wrap_key_data(seed, impl="threefry2x32"), schedule)

    return over_batch(one, states, seeds, axis_name=_CHAINS)


def compile_for(sampler: Sampler, chains: int, capacity: int) -> None:
    """By an empty block."""
    states = jax.tree.map(lambda each: np.stack([each] * chains), sampler.start(np.random.default_rng(0)))
    schedule = Schedule(*map(np.array, (0, 0, 0)), capacity)  # type: ignore[call-arg, arg-type]
    advance_chains(sampler.advance, sampler.shared, states, np.zeros((chains, 2), np.uint32), schedule)
