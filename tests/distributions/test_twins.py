"""Each distribution against its dense twin."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose

from jaxcar.distributions import BYM, BYM2, CAR, ICAR, MCAR, SAR, Leroux
from tests.distributions import twins
from tests.lowering import assert_lowers_for_cuda

MAP, DIRECTED = twins.archipelago(), twins.nearest(9)
IDENTITY = np.eye(MAP.n)
BETWEEN = np.array([[1.0, 0.6, -0.2], [0.6, 2.0, 0.3], [-0.2, 0.3, 0.5]])


class Case(NamedTuple):
    build: object
    covariance: object
    parameters: tuple


CASES = {
    "icar": Case(lambda s: ICAR(MAP, s), lambda s: s**2 * twins.icar(MAP), (1.7,)),
    "unscaled icar": Case(lambda s: ICAR(MAP, s, scale=False), lambda s: s**2 * twins.icar(MAP, False), (0.6,)),
    "car": Case(lambda s, r: CAR(MAP, s, r), lambda s, r: s**2 * inv(twins.car_matrix(MAP, r)), (1.3, 0.9)),
    "negative car": Case(lambda s, r: CAR(MAP, s, r), lambda s, r: s**2 * inv(twins.car_matrix(MAP, r)), (1.3, -0.8)),
    "leroux": Case(lambda s, r: Leroux(MAP, s, r), lambda s, r: s**2 * inv(twins.leroux_matrix(MAP, r)), (0.8, 0.7)),
    "sar": Case(lambda s, r: SAR(MAP, s, r), lambda s, r: s**2 * inv(twins.sar_matrix(MAP, r)), (1.2, -0.5)),
    "directed sar": Case(
        lambda s, r: SAR(DIRECTED, s, r), lambda s, r: s**2 * inv(twins.sar_matrix(DIRECTED, r)), (1.2, 0.8)
    ),
    "bym": Case(
        lambda s, t: BYM(MAP, s, t, scale=False),
        lambda s, t: s**2 * twins.icar(MAP, False) + t**2 * IDENTITY,
        (1.1, 0.4),
    ),
    "bym2": Case(
        lambda s, p: BYM2(MAP, s, p), lambda s, p: s**2 * (p * twins.icar(MAP) + (1 - p) * IDENTITY), (1.5, 0.7)
    ),
    "mcar": Case(lambda s: MCAR(MAP, s * BETWEEN), lambda s: np.kron(twins.icar(MAP), s * BETWEEN), (1.4,)),
    "leroux mcar": Case(
        lambda s, r: MCAR(MAP, scale_tril=s * np.linalg.cholesky(BETWEEN), rho=r),
        lambda s, r: np.kron(inv(twins.leroux_matrix(MAP, r)), s**2 * BETWEEN),
        (0.9, 0.6),
    ),
}


def cases(*names):
    return pytest.mark.parametrize("case", [CASES[name] for name in names or CASES], ids=names or list(CASES))


def value_for(case):
    return twins.draw(case.covariance(*case.parameters)).reshape(case.build(*case.parameters).event_shape)


def density_and_gradient(case):
    return jax.value_and_grad(lambda value, parameters: case.build(*parameters).log_prob(value), (0, 1))


def check_density(case, tolerance):
    value, at = value_for(case), np.array(case.parameters)
    covariance = case.covariance(*at)
    density, (in_value, in_parameters) = jax.jit(density_and_gradient(case))(value, case.parameters)

    def twin(parameters):
        return twins.log_density(case.covariance(*parameters), value)

    assert_allclose(density, twin(at), rtol=tolerance)
    expected = -np.linalg.pinv(covariance, rtol=1e-11, hermitian=True) @ value.ravel()
    assert_allclose(np.ravel(in_value), expected, atol=10 * tolerance)
    slopes = [(twin(at + step) - twin(at - step)) / 2e-5 for step in 1e-5 * np.eye(len(at))]
    assert_allclose(in_parameters, slopes, rtol=100 * tolerance)
    return density


@cases()
def test_density_and_gradient(case, float64):
    check_density(case, 1e-7)


@cases("icar", "car", "leroux", "directed sar", "bym2", "mcar")
def test_density_and_gradient_in_float32(case):
    assert check_density(case, 3e-6).dtype == jnp.float32


@cases("icar", "unscaled icar", "car", "negative car", "leroux", "directed sar", "bym", "bym2", "mcar")
def test_draws_have_the_covariance_and_lie_in_the_support(case):
    distribution = case.build(*case.parameters)
    draws = distribution.sample(jax.random.key(0), (20_000,))
    assert draws.dtype == jnp.float32
    twins.assert_covariance(draws, case.covariance(*case.parameters))
    assert distribution.support(draws).all()


@cases("icar", "leroux", "bym2", "leroux mcar")
def test_variance(case):
    distribution = case.build(*case.parameters)
    assert_allclose(np.ravel(distribution.variance), case.covariance(*case.parameters).diagonal(), rtol=2e-5)
    assert distribution.mean.shape == distribution.event_shape


@cases("icar", "car", "leroux", "directed sar", "bym", "bym2", "mcar", "leroux mcar")
def test_density_and_gradient_lower_for_cuda(case, monkeypatch):
    monkeypatch.setenv("JAXCAR_LAYOUT", "accelerator")
    assert_lowers_for_cuda(density_and_gradient(case), value_for(case), case.parameters)


def test_the_lowering_check_catches_a_callback():
    with pytest.raises(AssertionError):
        assert_lowers_for_cuda(lambda x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x), 1.0)


@cases("car", "directed sar", "bym2", "leroux mcar")
def test_batches_broadcast_through_a_pytree(case):
    first, *rest = case.parameters
    scales, others = first * np.array([1.0, 0.5]), [other * np.array([1.0, 0.4, 0.1]) for other in rest]
    shaped = scales.reshape(2, 1, 1, 1) if case is CASES["leroux mcar"] else scales[:, None]
    distribution, value = case.build(shaped, *others), value_for(case)
    assert distribution.batch_shape == (2, 3)
    densities = jax.jit(lambda d, x: d.log_prob(x))(distribution, value)
    for row, column in np.ndindex(distribution.batch_shape):
        covariance = case.covariance(scales[row], *(other[column] for other in others))
        assert_allclose(densities[row, column], twins.log_density(covariance, value), rtol=1e-5)
    draws = jax.eval_shape(lambda d: d.sample(jax.random.key(0), (4,)), distribution)
    assert draws.shape == (4, *distribution.shape())


def test_each_member_of_a_batch_is_drawn_with_its_own_parameters():
    rhos = np.array([-0.5, 0.95])
    draws = jax.jit(lambda d: d.sample(jax.random.key(1), (10_000,)))(CAR(MAP, np.array([1.0, 2.0]), rhos))
    covariance = np.zeros((2, MAP.n, 2, MAP.n))
    for index, rho in enumerate(rhos):
        covariance[index, :, index] = (index + 1) ** 2 * inv(twins.car_matrix(MAP, rho))
    twins.assert_covariance(draws, covariance.reshape(2 * MAP.n, -1))
