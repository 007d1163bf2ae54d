"""The derivative rule of the quadratic form, against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcar.sparse.operators import squared_differences

SIZE = 7
SOURCE, TARGET = np.array([[0, 0, 1, 2, 4], [1, 2, 2, 3, 5]])
INCIDENCE = np.eye(SIZE)[SOURCE] - np.eye(SIZE)[TARGET]


def fast(weight, vector):
    return squared_differences(SOURCE, TARGET, weight, vector)


def dense(weight, vector):
    return jnp.einsum("...i,ij,...j", vector, INCIDENCE.T * weight @ INCIDENCE, vector)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("wrt", [0, 1, (0, 1)])
def test_two_derivatives_in_the_field_and_the_weights(batch, wrt):
    generator = np.random.default_rng(0)
    point = generator.uniform(0.5, 2, len(SOURCE)), generator.normal(size=(*batch, SIZE))

    def derivatives(form):
        def total(*at):
            return jnp.sin(form(*at)).sum()

        return jax.tree.leaves(jax.jit(lambda: (jax.grad(total, wrt)(*point), jax.hessian(total, wrt)(*point)))())

    for found, expected in zip(derivatives(fast), derivatives(dense), strict=True):
        assert_allclose(found, expected, rtol=1e-10, atol=1e-10)


def test_a_high_level_costs_no_more_than_rounding_the_field_does():
    size, level = 5000, 1000.0
    field = (level + np.random.default_rng(0).normal(size=size)).astype(np.float32)
    path = np.arange(size - 1), np.arange(1, size), np.ones(size - 1, np.float32)
    value, _ = jax.value_and_grad(squared_differences, 3)(*path, field)
    assert_allclose(value, (np.diff(field.astype(float)) ** 2).sum(), rtol=np.finfo(np.float32).eps * level)
