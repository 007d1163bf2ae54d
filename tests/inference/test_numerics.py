"""The engines' small parts, against SciPy, ArviZ and closed forms."""

import arviz
import numpy as np
import pytest
from scipy import stats

from jaxcar.inference.diagnostics import convergence
from jaxcar.inference.laplace.grid import integrate_on_grid
from jaxcar.inference.laplace.importance import integrate_by_sampling
from jaxcar.inference.laplace.mode import find_mode
from jaxcar.inference.laplace.points import Evaluator, Point
from jaxcar.inference.marginals import Sample, SkewMixture


@pytest.mark.parametrize("memory", [-0.4, 0.0, 0.9])
def test_diagnostics_are_those_of_arviz(memory):
    draws = np.random.default_rng(0).standard_t(4, size=(4, 501))
    for step in range(1, 501):
        draws[:, step] += memory * draws[:, step - 1]
    found = convergence(draws[..., None])
    assert found["r_hat"][0] == pytest.approx(float(arviz.rhat(draws)), rel=1e-6)
    assert found["ess_bulk"][0] == pytest.approx(float(arviz.ess(draws, method="bulk")), rel=0.01)
    assert found["ess_tail"][0] == pytest.approx(float(arviz.ess(draws, method="tail")), rel=0.01)


def test_a_skewed_bell_is_close_to_the_log_gamma_with_its_moments():
    truth = stats.loggamma(np.array([4.0, 20.0]))
    mean, variance, skew = truth.stats("mvs")
    bell = SkewMixture(np.ones(1), mean[None], np.sqrt(variance)[None], skew[None])
    levels = np.array([0.025, 0.5, 0.975])
    quantiles = bell.quantile(levels)
    np.testing.assert_allclose(truth.cdf(quantiles), np.c_[levels, levels], atol=0.003)
    np.testing.assert_allclose(bell.tail(quantiles[2]), 0.025, atol=1e-5)
    np.testing.assert_allclose(bell.moments(lambda x: x), [mean, np.sqrt(variance)], rtol=1e-6)


class Known(Evaluator):
    """Independent log-gamma variables, mixed by a matrix."""

    def __init__(self, dimension):
        self.truth = stats.loggamma(np.linspace(2, 12, dimension))
        self.mixing = (np.eye(dimension) + 0.4 * np.eye(dimension, k=-1)) / 4

    def __call__(self, thetas, start, tolerance):
        unmix, shapes = np.linalg.inv(self.mixing), self.truth.args[0]
        values = np.reshape(thetas, (-1, len(unmix))) @ unmix.T
        densities = self.truth.logpdf(values).sum(1) + np.linalg.slogdet(unmix)[1]
        return [
            Point(theta, density, (shapes - np.exp(value)) @ unmix, np.zeros((3, 1)), {}, theta, True, 1, np.zeros(1))
            for theta, value, density in zip(thetas, values, densities, strict=True)
        ]


@pytest.mark.parametrize(("dimension", "accuracy"), [(1, 0.02), (2, 0.02), (3, 0.04), (5, 0.1), (12, 0.15)])
def test_integration_finds_known_marginals(dimension, accuracy):
    known = Known(dimension)
    mode = find_mode(known, dimension, np.zeros((3, 1)))
    if dimension <= 3:
        integral, sample = integrate_on_grid(known, mode, 0.02)
        assert integral.error() < 0.05
    else:
        integral, sample = integrate_by_sampling(known, mode, 0.02, 4000)
    found, sd = Sample(sample.thetas @ np.linalg.inv(known.mixing).T, sample.weights), known.truth.std()
    assert abs(integral.log_evidence) < accuracy / 2
    np.testing.assert_array_less(np.abs(found.moments()[0] - known.truth.mean()) / sd, accuracy)
    np.testing.assert_array_less(np.abs(found.moments()[1] / sd - 1), accuracy)
    np.testing.assert_array_less(
        np.abs(known.truth.cdf(found.quantile([0.025, 0.975])).T - [0.025, 0.975]), accuracy / 7
    )


@np.errstate(over="ignore", invalid="ignore")
def test_one_very_sharp_coordinate_does_not_stop_the_search_for_the_others():
    known = Known(3)
    known.mixing = np.diag([1e-3, 0.3, -0.5])
    mode = find_mode(known, 3, np.zeros((3, 1)))
    assert mode.found
    np.testing.assert_allclose(np.linalg.solve(known.mixing, mode.point.theta), np.log(known.truth.args[0]), atol=0.05)
