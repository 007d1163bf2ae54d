"""What the programs are made of, read from their text and their tables. None of them is run."""

import re

import jax
import numpy as np
import pytest

from jaxcar import sparse
from jaxcar.inference.laplace.draws import draw
from jaxcar.inference.laplace.points import start_batch, step_batch
from jaxcar.inference.nuts import snapshots
from jaxcar.inference.nuts.plain import plain_sampler
from jaxcar.inference.nuts.preconditioned import preconditioned_sampler
from jaxcar.inference.nuts.preconditioner import Preconditioner
from jaxcar.inference.nuts.sampler import Schedule, advance_chains
from jaxcar.inference.nuts.target import Target
from jaxcar.inference.sites import initial_sites
from jaxcar.sparse.padding import pad_matrix
from tests.devices import tiny
from tests.lowering import assert_lowers_for_cuda

pytestmark = pytest.mark.usefixtures("float64")

ROUTINES = {
    "factor": lambda factor, _: sparse.cholesky(factor.plan, factor.values).tiles,
    "solve": lambda factor, vector: factor.solve(vector),
    "log_det": lambda factor, _: jax.value_and_grad(lambda v: sparse.cholesky(factor.plan, v).log_det())(factor.values),
    "selected_inverse": lambda factor, _: factor.selected_inverse(),
    "draw": lambda factor, vector: factor.draw(vector),
}


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setenv("JAXCAR_LAYOUT", "accelerator")


def lattice_plan(side):
    source, target = tiny.lattice(side, side)
    nodes = np.arange(side**2)
    return sparse.analyse(np.r_[source, nodes], np.r_[target, nodes], len(nodes), np.zeros(len(nodes), int))


def blank_arguments(plan):
    factor = sparse.Factor(plan, np.ones(len(plan.rows)), np.zeros((plan.tile_count, plan.width, plan.width)))
    return factor, np.zeros(plan.size)


@pytest.fixture
def problem(accelerator):
    return tiny.problem()


@pytest.mark.parametrize("name", ROUTINES)
def test_the_cholesky_routines_lower_for_cuda(accelerator, name):
    assert "stablehlo.while" in assert_lowers_for_cuda(ROUTINES[name], *blank_arguments(lattice_plan(12)))


def test_the_laplace_step_and_draws_lower_for_cuda(problem):
    at = *problem, np.zeros(1), initial_sites(problem[0].family)
    assert_lowers_for_cuda(step_batch, *problem, np.zeros((4, 1)), start_batch([at[3]] * 4), np.float64(0.01), at[3])
    assert_lowers_for_cuda(draw, *at, np.zeros((16, problem[1].noise_size)))


@pytest.mark.parametrize("kind", ["factored", "interpolated", "plain"])
def test_four_vectorised_chains_lower_for_cuda(problem, kind, monkeypatch):
    if kind == "plain":
        sampler = plain_sampler(problem[0], 100)
    else:
        monkeypatch.setattr(snapshots, "_LEAST_WORK", 0)
        target = Target.of(*problem, Preconditioner.blank(problem[0]))
        sampler = preconditioned_sampler(target if kind == "factored" else snapshots.blank_target(target))
    states = jax.tree.map(lambda each: np.stack([each] * 4), sampler.start(np.random.default_rng(0)))
    schedule = Schedule(*np.array([0, 10, 100]), 10)
    text = assert_lowers_for_cuda(
        advance_chains, sampler.advance, sampler.shared, states, np.zeros((4, 2), np.uint32), schedule
    )
    assert "tensor<4x10x12xf64>" in text


def sequential_steps(plan):
    """The iterations of a factorisation's loops, and of a solve's."""
    pivots, couplings, updates = map(int, plan.work.stages[-1])
    return np.array([pivots + 2 * couplings + updates, 2 * couplings])


def test_sequential_steps_grow_with_the_depth_of_the_tree(accelerator):
    plans = [lattice_plan(side) for side in (16, 32, 64, 128)]
    for plan in plans:
        depth = len(plan.work.stages) - 1
        assert (sequential_steps(plan) <= [8 * depth, 4 * depth]).all()
        # Nested dissection of a square lattice: its separators, end to end, have about three sides' worth of nodes.
        # Each may also end in a tile that is not full.
        assert depth <= 3 * np.sqrt(plan.size) / plan.width + np.log2(plan.size)
    # The areas grow 64-fold, and the side 8-fold.
    assert (sequential_steps(plans[-1]) < 12 * sequential_steps(plans[0])).all()


def copies_in_loops(text, shape):
    """The copies of an array of this shape in loop bodies, and in all that those call."""
    computations = dict(re.findall(r"^(?:ENTRY )?%?([\w.\-]+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))
    pending, inside = re.findall(r"body=%?([\w.\-]+)", text), set()
    assert pending, "the program has no loop"
    while pending:
        inside.add(name := pending.pop())
        pending += set(re.findall(r"%([\w.\-]+)", computations[name])) & computations.keys() - inside
    copy = re.compile(rf"= f64\[{','.join(map(str, shape))}\]\S* copy\(.*")
    return [found for name in inside for found in copy.findall(computations[name])]


@pytest.mark.parametrize("name", ["factor", "solve", "selected_inverse"])
@pytest.mark.parametrize("padded", [False, True])
def test_no_loop_copies_the_tiles_on_a_cpu(name, padded):
    with jax.default_device("cpu"):
        factor, vector = blank_arguments(pad_matrix(lattice_plan(24))[0] if padded else lattice_plan(24))
        text = jax.jit(ROUTINES[name]).lower(factor, vector).compile().as_text()
    assert not copies_in_loops(text, factor.tiles.shape)
    if name == "solve":
        assert not copies_in_loops(text, factor.plan.signs.shape)


def test_a_planted_copy_is_found():
    def swap(_, pair):
        return pair[1].at[0].add(1), pair[0]

    with jax.default_device("cpu"):
        program = jax.jit(lambda count, pair: jax.lax.fori_loop(0, count, swap, pair))
        text = program.lower(3, (np.zeros((500, 4, 4)),) * 2).compile().as_text()
    assert copies_in_loops(text, (500, 4, 4))
