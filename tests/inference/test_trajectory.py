"""One NUTS transition, from exact draws of densities that are far from the normal that it expects."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxcar.inference.nuts.preconditioned import _random_numbers
from jaxcar.inference.nuts.trajectory import DOUBLINGS, UNIFORMS, blank_entries, trajectory

pytestmark = pytest.mark.usefixtures("float64")

SHAPES = np.array([0.6, 2.0, 5.0])
"""Of gamma variables, whose logs are the target."""
COUNT = 60_000


def transition(in_any_chain):
    def log_remainder(z):
        return (SHAPES * z - jnp.exp(z) + z**2 / 2).sum(), z

    def once(z, momentum, uniforms, step):
        stale = blank_entries(len(z)) + np.nan
        return trajectory(log_remainder, z, z, momentum, uniforms, step, stale, in_any_chain)._replace(entries=None)

    return once


ALONE = jax.jit(lambda *each, step: lax.map(lambda one: transition(lambda flag: flag)(*one, step), each))


def inputs(count, seed):
    generator = np.random.default_rng(seed)
    start = np.log(generator.gamma(SHAPES, size=(count, 3)))
    return start, generator.normal(size=start.shape), generator.random((count, UNIFORMS))


@pytest.mark.parametrize("step", [0.12, 0.45, 0.8, 1.8])
def test_a_transition_is_reversible(step):
    """Start and end are exchangeable, which also makes the end an exact draw."""
    before, *rest = inputs(COUNT, 0)
    path = ALONE(before, *rest, step=step)
    after = np.asarray(path.chosen.position)
    assert (after != before).any(1).mean() > 0.05
    np.testing.assert_array_equal(path.at_start[1], before)
    for change in (after - before, after**2 - before**2, np.exp(after) - np.exp(before), (after - before) ** 3):
        np.testing.assert_array_less(np.abs(change.mean(0)) / change.std(0) * np.sqrt(COUNT), 4)


def test_vectorised_chains_go_as_they_would_alone():
    given = inputs(50, 1)
    alone = ALONE(*given, step=0.3)
    in_step = transition(lambda flag: lax.psum(flag.astype(int), "chains") > 0)
    together = jax.vmap(in_step, (0, 0, 0, None), axis_name="chains")(*given, 0.3)
    assert len(np.unique(alone.steps)) > 2
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9), together, alone)


def test_the_doublings_are_limited_and_a_divergence_is_reported():
    given = inputs(20, 2)
    assert ALONE(*given, step=1e-4).steps.max() == 2**DOUBLINGS - 1
    wild = ALONE(given[0] + 8, *given[1:], step=1.0)
    assert wild.diverging.all()
    np.testing.assert_array_equal(wild.chosen.position, given[0] + 8)


def test_the_random_numbers_have_their_laws_and_differ_between_iterations():
    from scipy.stats import kstest

    draw = jax.jit(lambda iteration: _random_numbers(jax.random.key(0), iteration, COUNT, COUNT + 1))
    (uniforms, normals), (_, later) = draw(0), draw(1)
    assert kstest(uniforms, "uniform").pvalue > 1e-3
    assert kstest(normals, "norm").pvalue > 1e-3
    for one, other in ((normals, later), (normals[1:], normals[:-1])):
        assert abs(np.corrcoef(one, other)[0, 1]) < 4 / np.sqrt(COUNT)
