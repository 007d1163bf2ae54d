"""The root that may be inexact, against dense algebra."""

import jax
import numpy as np
import pytest
from scipy.linalg import null_space

from jaxcar import sparse
from jaxcar.sparse.triangular import Frame, Triangular

pytestmark = pytest.mark.usefixtures("float64")

SIZE = 23


def problem(kind, seed):
    """A path that is broken in two, with a little data. Its halves sum to zero, and perhaps have no slope."""
    generator, nodes = np.random.default_rng(seed), np.arange(SIZE)
    source, halves = np.delete(nodes[:-1], 9), np.stack([nodes <= 9, nodes > 9]).astype(float)
    steps = np.eye(SIZE)[source] - np.eye(SIZE)[source + 1]
    matrix = steps.T @ (generator.uniform(0.5, 2, (len(steps), 1)) * steps) + np.diag(generator.uniform(0.1, 1, SIZE))
    weights = {"free": halves[:0], "sums": halves, "pinned": np.r_[halves, halves[1:] * (nodes - 15.5)]}[kind]
    constraints = sparse.Constraints(*np.nonzero(weights), weights[weights != 0], np.array([0, 10, 22])[: len(weights)])
    rows, cols = np.r_[source, nodes], np.r_[source + 1, nodes]
    plan = sparse.analyse(rows, cols, SIZE, constraints)
    frame, basis = Frame.of(plan, constraints), null_space(weights) if len(weights) else np.eye(SIZE)
    return plan, frame, jax.jit(Triangular.of)(sparse.cholesky(plan, matrix[rows, cols]), frame), matrix, basis


@jax.jit
def linear_map_and_energy(plan, frame, root):
    """The matrices of the draw, and of the auxiliary variables' quadratic form."""

    def column(unit):
        return root(plan, frame, unit)[0], jax.grad(lambda noise: root(plan, frame, noise)[1])(unit)

    draws, energy = jax.lax.map(column, np.eye(plan.noise_size))
    return draws.T, energy


@pytest.mark.parametrize("kind", ["free", "sums", "pinned"])
def test_an_exact_factor_whitens_and_any_mixture_of_factors_is_a_change_of_variables(kind):
    plan, frame, root, matrix, basis = problem(kind, 0)
    assert bool(plan.pins) == (kind == "pinned")
    draws, energy = linear_map_and_energy(plan, frame, root)
    np.testing.assert_allclose(draws.T @ matrix @ draws + energy, np.eye(plan.noise_size), atol=1e-4)

    # The noise's normalising constant over the Jacobian must be the field's own, which only the matrix decides.
    def leftover(root):
        draws, energy = linear_map_and_energy(plan, frame, root)
        np.testing.assert_allclose(basis @ basis.T @ draws, draws, atol=1e-5)
        return np.linalg.slogdet(draws.T @ matrix @ draws + energy)[1] / 2 - root.log_jacobian(plan)

    mixed = jax.tree.map(lambda a, b: 0.6 * a + 0.4 * b, root, problem(kind, 1)[2])
    assert abs(mixed.log_jacobian(plan) - root.log_jacobian(plan)) > 0.01
    np.testing.assert_allclose(leftover(mixed), leftover(root), atol=1e-4)
