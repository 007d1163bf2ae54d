"""How many integration points, or chains, an accelerator takes at once."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcar.inference.hyperparameters import dimension, setting_at
from jaxcar.inference.solvers.base import Solver
from jaxcar.model.latent import LatentModel
from jaxcar.runtime.memory import memory_limit

_COPIES = 4
_BYTES_PER_ROW = 1000
_SHARE = 0.75
"""The rest is for the model, the plan and the gaps between arrays."""


def working_bytes(model: LatentModel, solver: Solver | None) -> int:
    """What one point adds to a batch, at most. `benchmarks.gpu` sets it beside the compiler's figure."""
    arrays = jax.tree.leaves(_factored.eval_shape(model, solver) if solver else ())
    floats = sum(math.prod(each.shape) for each in arrays if jnp.issubdtype(each.dtype, jnp.floating))
    return _COPIES * 8 * floats + _BYTES_PER_ROW * model.rows


@jax.jit
def _factored(model: LatentModel, solver: Solver) -> Any:
    factor = solver.factor(model, setting_at(model, jnp.zeros(dimension(model))), jnp.ones(model.rows))
    return factor, solver.covariance(model, factor)._replace(workspace=())


def batch_width(bytes_each: float) -> int:
    """As many as fit on the default device, and at least one."""
    return max(int(_SHARE * memory_limit() / bytes_each), 1)


def over_batch(function: Callable[..., Any], *arguments: Any, axis_name: str | None = None) -> Any:
    """`vmap`, except for a batch of one, which compiles to fewer kernels without it."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function, axis_name=axis_name)(*arguments)
    return jax.tree.map(lambda result: result[None], function(*jax.tree.map(lambda each: each[0], arguments)))
