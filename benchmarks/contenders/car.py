"""A jitted CAR log density with its gradient in the field, sigma and rho, in float64.

The variant is `jaxcar`, or NumPyro's `sparse` or `dense` mode. NumPyro finds all the eigenvalues inside `log_prob`, but
given a NumPy or SciPy matrix it does so only while tracing. So the first call is timed apart from the later ones.
"""

import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import numpyro.distributions
import scipy.sparse

from benchmarks import maps
from benchmarks.contenders.common import seconds_per_call
from benchmarks.task import Record, Task
from jaxcar.distributions import CAR


def run(task: Task) -> Iterator[Record]:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_default_device", jax.devices(task.device)[0])
    _, graph = maps.load(task)
    matrix = scipy.sparse.csr_matrix(graph.to_sparse(), dtype=float)
    adjacency = matrix.toarray() if task.variant == "dense" else matrix

    @jax.jit
    @jax.value_and_grad
    def density(point: tuple[Any, Any, Any]) -> Any:
        field, sigma, rho = point
        if task.variant == "jaxcar":
            return CAR(graph, sigma, rho).log_prob(field)
        sparse = task.variant == "sparse"
        return numpyro.distributions.CAR(0.0, rho, sigma**-2, adjacency, is_sparse=sparse).log_prob(field)

    for seed in range(task.seeds):
        generator = np.random.default_rng(seed)
        point = jax.device_put((generator.normal(size=graph.n), *generator.uniform(0.5, 0.95, 2)))
        began = time.perf_counter()
        value, (by_field, by_sigma, by_rho) = jax.device_get(density(point))
        if not seed:
            yield {"compile_seconds": time.perf_counter() - began}
        values = [value, np.linalg.norm(by_field), by_sigma, by_rho]
        yield {"seed": seed, "seconds": seconds_per_call(density, [point]), "values": [float(each) for each in values]}
