"""An accelerator's batches of points and of chains, run on a CPU."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcar as jc
from jaxcar.inference.batches import working_bytes
from jaxcar.inference.laplace import points
from jaxcar.inference.nuts.blocks import Blocks, chain_bytes
from jaxcar.inference.nuts.chains import chain_groups
from jaxcar.inference.sites import initial_sites
from jaxcar.runtime.workers import Workers
from tests.devices import tiny
from tests.inference.maps import lattice, smooth_field
from tests.inference.test_space_time import OPTIONS, SMALL, awkward_panel, differences

pytestmark = pytest.mark.usefixtures("float64")


@pytest.fixture
def problem(monkeypatch):
    monkeypatch.setenv("JAXCAR_LAYOUT", "accelerator")
    return tiny.problem()


@pytest.fixture
def widths(monkeypatch):
    """Of each step that is taken."""
    step, seen = points.step_batch, []
    monkeypatch.setattr(points, "step_batch", lambda *given: seen.append(len(given[2])) or step(*given))
    return seen


def evaluator(problem):
    return points.Evaluator(Workers(problem, jax.local_devices(backend="cpu")), lambda _: None)


def test_points_in_a_batch_settle_as_they_do_alone(problem):
    good = initial_sites(problem[0].family)
    # An ordinary point, a long march, a useless guess, and a theta that nothing can settle.
    thetas, starts = np.array([[0.0], [-1.0], [0.5], [np.nan]]), [good, good + 6 * np.eye(3, 1), good * np.nan, good]
    together = evaluator(problem)(thetas, starts.__getitem__, 1e-8)
    alone = [points.settle(problem, *each, 1e-8, ())[0] for each in zip(thetas, starts, strict=True)]
    assert [point.settled for point in together] == [True, True, True, False]
    assert [point.steps for point in together] == [point.steps for point in alone]
    assert together[1].steps > together[0].steps
    assert together[3].steps == 2
    assert together[3].log_density == -np.inf
    for found, expected in zip(together[:3], alone, strict=False):
        for name in ("log_density", "gradient", "sites"):
            np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("xp", [np, jnp])
def test_the_rule_backs_off_damps_and_then_stands_still(xp):
    search = points.Search(*np.zeros((2, 3, 1)))
    # The mismatch and the proposal, and then the sites and the damping that should follow.
    for mismatch, proposed, sites, damping in [
        (np.nan, 0, 1, 1),  # afresh
        (8, 9, 9, 1),
        (1, np.inf, 5, 0.5),  # halfway back to the last good sites
        (7, 1, 4, 0.25),  # it turned back, and gained little
        (1, 20, 9, 0.3125),
        (0.01, 50, 9, 0.3125),  # settled
        (5, 50, 9, 0.3125),
    ]:
        search = points._advance(
            xp, search, np.float64(mismatch), xp.full((3, 1), proposed * 1.0), 0.1, lambda: np.ones((3, 1))
        )
        assert (search.sites[0, 0], search.damping) == (sites, damping)
    assert (search.done, search.steps) == (True, 6)


def test_only_a_flag_leaves_the_device_between_steps(problem, monkeypatch):
    step, kinds, fetched, fetch = points.step_batch, set(), [], jax.device_get

    def watched(*given):
        kinds.update(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(given))
        fetched.append(0)
        return step(*given)

    def counted(tree):
        if fetched:
            fetched[-1] += sum(leaf.size for leaf in jax.tree.leaves(tree))
        return fetch(tree)

    evaluate, sites = evaluator(problem), initial_sites(problem[0].family)
    monkeypatch.setattr(points, "step_batch", watched)
    monkeypatch.setattr(jax, "device_get", counted)
    found = evaluate(np.linspace(-1, 1, 20)[:, None], lambda k: sites + k / 4 * np.eye(3, 1), 1e-8)
    assert kinds == {True}
    assert len(fetched) == max(point.steps for point in found) > 2
    assert set(fetched[:-1]) == {1}


@pytest.mark.parametrize(("room", "width"), [(1000, 32), (2, 1), (0.5, 1)])
def test_a_batch_is_as_wide_as_memory_allows(problem, widths, monkeypatch, room, width):
    monkeypatch.setenv("JAXCAR_MEMORY_GB", str(room * working_bytes(*problem) / 1e9))
    thetas, sites = np.linspace(-1, 1, 35)[:, None], initial_sites(problem[0].family)
    found = evaluator(problem)(thetas, lambda _: sites, 0.01)
    assert set(widths) == {width}
    np.testing.assert_array_equal([point.theta for point in found], thetas)
    assert (np.diff([point.hyperparameters[0] for point in found]) > 0).all()


@pytest.mark.parametrize(
    ("room", "devices", "sizes"),
    [(1000, 1, [8]), (1000, 2, [4, 4]), (5, 1, [3, 3, 2]), (5, 2, [2] * 4), (0.5, 1, [1] * 8)],
)
def test_chains_are_grouped_as_memory_allows(problem, monkeypatch, room, devices, sizes):
    monkeypatch.setenv("JAXCAR_MEMORY_GB", str(room * chain_bytes(*problem) / 1e9))
    groups = chain_groups(SimpleNamespace(chains=8, devices=range(devices)), Blocks.by_size(*problem, 1000))
    assert list(map(len, groups)) == sizes
    assert np.concatenate(groups).tolist() == list(range(8))


@pytest.mark.slow
def test_a_panel_agrees_under_the_accelerator_layout(monkeypatch):
    given = SMALL, *awkward_panel(4, 5)
    exact = jc.fit(*given, solver="direct", progress=False, **OPTIONS)
    monkeypatch.setenv("JAXCAR_LAYOUT", "accelerator")
    batched = jc.fit(*given, solver="separable", progress=False, **OPTIONS)
    np.testing.assert_array_less(differences(batched, exact), [0.1, 0.05, 0.03])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcar.FitWarning")  # of short chains
def test_an_interpolated_factor_agrees_under_the_accelerator_layout(monkeypatch):
    monkeypatch.setattr("jaxcar.inference.nuts.snapshots._LEAST_WORK", 0)
    graph = lattice(23)
    data = pd.DataFrame({"id": graph.ids, "e": 20.0})
    generator = np.random.default_rng(0)
    data["y"] = generator.poisson(20 * np.exp(0.3 * smooth_field(graph, generator)))
    options = OPTIONS | {"method": "nuts", "warmup": 100, "draws": 250, "progress": False}
    on_cpu = jc.fit(tiny.FORMULA, data, graph, **options)
    monkeypatch.setenv("JAXCAR_LAYOUT", "accelerator")
    vectorised = jc.fit(tiny.FORMULA, data, graph, **options)
    assert vectorised.details["factor"] == "interpolated"
    tiny.assert_same_posterior(vectorised, on_cpu)
