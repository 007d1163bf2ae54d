"""The small optimisers, against SciPy's."""

import numpy as np
import pytest
from scipy.optimize import least_squares, lsq_linear

from jaxcar.inference.laplace.optimise import maximise_in_box, robust_least_squares


@pytest.mark.parametrize("bounds", [(-0.3, 0.3), (0, np.inf), (-50, 50)])
@pytest.mark.parametrize("size", [1, 4, 40])
def test_a_quadratic_is_maximised_in_its_box(size, bounds):
    generator = np.random.default_rng(size)
    for _ in range(10):
        matrix, target = generator.normal(size=(size + 2, size)) + 1, 3 * generator.normal(size=size + 2)
        found = maximise_in_box(matrix.T @ matrix, target @ matrix, *bounds)
        np.testing.assert_allclose(found, lsq_linear(matrix, target, bounds, "bvls", max_iter=1000).x, atol=1e-8)


def test_a_curve_is_fitted_despite_outliers():
    times = np.linspace(0, 2, 40)
    values = 30 * np.exp(-1.5 * times) + np.random.default_rng(0).normal(size=40) + 50 * (np.arange(40) % 13 == 5)

    def residuals(parameters):
        return np.exp(parameters[:, :1] + parameters[:, 1:] * times) - values

    expected = least_squares(lambda each: residuals(each[None])[0], np.zeros(2), loss="soft_l1").x
    np.testing.assert_allclose(robust_least_squares(residuals, 2), expected, atol=0.02)
