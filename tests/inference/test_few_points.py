"""The design for costly steps, against plain importance sampling and against the full grid."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxcar as jc
from jaxcar.inference.laplace import approximate
from jaxcar.inference.laplace.approximate import Approximation
from jaxcar.inference.laplace.integral import weighted_moments
from jaxcar.inference.laplace.mode import find_mode
from jaxcar.inference.laplace.search import approach_mode
from jaxcar.inference.laplace.sequential import integrate_surrogate
from tests.inference.densities import Density, bym2, correlated, field

slow = pytest.mark.slow
PANEL = bym2(8000, 0.25, 0.9, 0.03), field(24, 0.03, 1e-4), field(2e5, 0.03, 0.05)


def integrate(density):
    mode, known = approach_mode(density, density.dimension, np.zeros((3, 1)))
    integral, sample, error = integrate_surrogate(density, mode, known)
    return Approximation(mode, integral, sample, "surrogate", density.steps, 0, error)


@pytest.mark.parametrize(
    ("blocks", "most_steps"),
    [
        pytest.param([field(1e5, 0.05, 0.1)], 20, id="one scale"),
        pytest.param([bym2(1e6, 0.5, 0.7, 0.1)], 25, id="a million areas"),
        pytest.param(PANEL, 35, id="a national panel"),
        pytest.param([bym2(8000, 0.25, 0.995, 0.03), field(2e5, 0.001, 0.3)], 50, id="phi near 1, a scale near 0"),
        pytest.param([bym2(400, 0.5, 0.7, 0.05), correlated(400, [0.2, 0.3], 0.3, 0.3)], 45, id="slopes", marks=slow),
        pytest.param([bym2(100, 0.05, 0.5, 0.3), field(1e4, 0.1, 0.05)], 60, id="a funnel", marks=slow),
        pytest.param([correlated(8000, [0.2, 0.3, 0.15], 0.6, 0.1), field(8000, 0.1, 0.1)], 50, id="7", marks=slow),
        pytest.param([correlated(8000, [0.2, 0.3, 0.15], r, 0.1) for r in (0.2, 0.6)], 80, id="12", marks=slow),
    ],
)
def test_few_points_find_the_marginals_despite_a_solvers_error(blocks, most_steps):
    density = Density(*blocks, noise=0.02, bias=0.15)
    found = integrate(density)
    assert found.warnings == []
    assert found.steps <= most_steps
    np.testing.assert_array_less(density.errors(found.sample), [0.05, 0.1])
    assert found.integral.log_evidence == pytest.approx(density.log_evidence, abs=0.06)


@pytest.fixture(scope="module")
def panel():
    density = Density(*PANEL)
    return density, integrate(density)


def test_the_points_and_the_parents_of_draws_stand_for_the_posterior(panel):
    density, found = panel
    integral, sample = found.integral, found.sample
    mean, covariance = weighted_moments(integral.thetas, integral.weights)
    np.testing.assert_array_less(np.abs(mean - density.mean) / density.sd, 0.05)
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), density.sd, rtol=0.1)
    np.testing.assert_allclose(np.bincount(sample.parents, sample.weights), integral.weights, atol=0.01)


def test_the_sample_stays_near_the_points_tried():
    """A scale with four degrees of freedom has a long tail, whose end only its prior knows."""
    tried = []

    class Recorded(Density):
        def __call__(self, thetas, *arguments):
            tried.extend(thetas)
            return super().__call__(thetas, *arguments)

    sample = integrate(Recorded(bym2(3000, 0.25, 0.7, 0.03), field(4, 0.1, 1e-4))).sample
    assert sample.thetas[:, 2].max() < np.max(tried, 0)[2] + 0.6


def test_a_solvers_error_is_reported_in_sds(panel):
    found = panel[1]
    root = found.mode.root
    slope = np.linalg.solve(root @ root.T, np.linalg.norm(root, axis=1) * [0.1, -0.4, 0, 0])
    point = dataclasses.replace(found.mode.point, errors=np.r_[0.01, slope])
    inexact = dataclasses.replace(found, mode=dataclasses.replace(found.mode, point=point))
    assert inexact.solver_errors == pytest.approx((0.01, 0.4))
    assert "by 1%, and hyperparameters by 0.4 sd" in inexact.solver_warnings[0]
    assert found.solver_warnings == []


def test_a_posterior_that_few_points_cannot_follow_is_warned_of():
    density = Density(bym2(8000, 0.25, 0.9, 0.03))
    smooth = density.log_density
    density.log_density = lambda thetas: smooth(thetas) + 2 * np.sin(5 * thetas / density.sd).prod(1)
    assert any("too irregular" in warning for warning in integrate(density).warnings)


def test_the_thorough_search_also_bears_a_solvers_error():
    density = Density(*PANEL[:2], noise=0.02, bias=0.2)
    mode = find_mode(density, 3, np.zeros((3, 1)))
    assert mode.found
    np.testing.assert_array_less(np.abs(mode.point.theta - density.mean) / density.sd, 1)


@slow
@pytest.mark.parametrize(("sigma", "design"), [(0.0, "grid"), (0.6, "surrogate")])
def test_a_middling_map_keeps_the_surrogate_only_if_its_posterior_is_tight(sigma, design, monkeypatch):
    generator, ids = np.random.default_rng(0), np.arange(4000)
    data = pd.DataFrame({"id": ids, "y": generator.poisson(5 * np.exp(sigma * generator.normal(size=len(ids))))})

    def fit():
        return jc.fit("y ~ iid(id)", data, family="poisson", progress=False)

    chosen = fit()
    assert chosen.details["design"] == design
    monkeypatch.setattr(approximate, "_PLENTY_OF_POINTS", 0)
    found, expected = (each.fitted().filter(like="risk_") for each in (chosen, fit()))
    assert (found - expected).div(expected["risk_sd"], axis=0).abs().max(axis=None) < 0.03


@pytest.mark.parametrize("sigma", [0.0, 0.6])
def test_a_map_too_large_for_a_grid_warns_only_if_its_scale_may_be_zero(sigma, monkeypatch):
    generator, ids = np.random.default_rng(0), np.arange(400)
    data = pd.DataFrame({"id": ids, "y": generator.poisson(5 * np.exp(sigma * generator.normal(size=len(ids))))})
    monkeypatch.setattr(approximate, "_AFFORDABLE_WORK", 0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.FitWarning)
        fit = jc.fit("y ~ iid(id)", data, family="poisson", progress=False)
    assert fit.details["design"] == "surrogate"
    assert ["may be near zero" in warning for warning in fit.warnings] == ([] if sigma else [True])


@slow
def test_a_real_fit_agrees_with_the_full_grid(shared_data, monkeypatch):
    areas, edges = (pd.read_csv(shared_data / "spain" / name, dtype=str) for name in ("areas.csv", "edges.csv"))
    graph = jc.Graph.from_edges(edges["source"], edges["target"], ids=areas["id"])
    areas = areas.astype({"obs": float, "exp": float})

    def fit():
        return jc.fit("obs ~ bym2(id)", areas, graph, family="poisson", exposure="exp", progress=False)

    few = fit()
    monkeypatch.setattr(approximate, "_PLENTY_OF_POINTS", 0)
    grid = fit()
    assert (grid.details["design"], few.details["design"]) == ("grid", "surrogate")
    assert few.details["factorisations"] <= 20
    apart = (few.summary() - grid.summary()).div(grid.summary()["sd"], axis=0)
    assert apart.abs().max(axis=None) < 0.05
    assert ((few.fitted()["eta_mean"] - grid.fitted()["eta_mean"]) / grid.fitted()["eta_sd"]).abs().max() < 0.01
    np.testing.assert_allclose(few.fitted()["eta_sd"], grid.fitted()["eta_sd"], rtol=0.01)
    evidence = [each._parts.posterior.log_marginal_likelihood for each in (few, grid)]
    assert evidence[0] == pytest.approx(evidence[1], abs=0.05)
