import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import constraints
from scipy import optimize, stats

from jaxcar import InputError
from jaxcar.priors import on_precision, on_variance, pc_mixing, pc_scale
from tests.distributions import twins

PHI = np.r_[1e-6, np.linspace(0.001, 0.999, 40), 1 - 1e-6]
log_prob = jax.jit(lambda prior, value: prior.log_prob(value))


def dense_mixing(graph, upper, probability):
    variances = np.linalg.eigvalsh(twins.icar(graph))
    excess = variances[variances > 1e-9] - 1

    def distance(phi):
        terms = np.multiply.outer(phi, excess)
        return np.sqrt((terms - np.log1p(terms)).sum(-1))

    rate = optimize.brentq(lambda r: np.expm1(-r * distance(upper)) / np.expm1(-r * distance(1)) - probability, -20, 99)
    slope = (PHI[:, None] * excess**2 / (1 + PHI[:, None] * excess)).sum(1) / (2 * distance(PHI))
    return np.log(slope * rate / -np.expm1(-rate * distance(1))) - rate * distance(PHI)


@pytest.mark.parametrize("graph", [twins.g6(), twins.archipelago(150), twins.path(200)], ids=["g6", "map", "path"])
@pytest.mark.parametrize("statement", [(0.5, 2 / 3), (0.8, 0.3)])
def test_pc_mixing_matches_the_eigenvalues(graph, statement, float64):
    assert_allclose(log_prob(pc_mixing(graph, *statement), PHI), dense_mixing(graph, *statement), atol=3e-3)


@pytest.mark.parametrize("graph", [twins.archipelago(150), twins.from_dense(np.zeros((3, 3)))], ids=["map", "no edges"])
def test_pc_mixing_is_normalised_keeps_its_promise_and_is_sampled(graph):
    prior, (nodes, weights) = pc_mixing(graph), np.polynomial.legendre.leggauss(200)
    for upper, mass in ((1.0, 1.0), (0.5, 2 / 3)):
        assert_allclose(np.exp(log_prob(prior, (nodes + 1) * upper / 2)) @ weights * upper / 2, mass, rtol=1e-5)
    assert np.isfinite(log_prob(prior, np.linspace(0, 1, 200))).all()
    draws = prior.sample(jax.random.key(0), (4000,))
    assert stats.kstest(draws, prior.cdf).pvalue > 0.001
    assert abs(np.mean(np.asarray(draws) < 0.5) - 2 / 3) < 4 * np.sqrt(2 / 9 / 4000)


def test_pc_scale():
    sigma = np.array([0.1, 2.0])
    assert_allclose(log_prob(pc_scale(2.0, 0.05), sigma), stats.expon(scale=2 / np.log(20)).logpdf(sigma), rtol=1e-5)


@pytest.mark.parametrize(
    ("prior", "twin"),
    [
        (on_variance(dist.Gamma(3.0, 1.5)), stats.nakagami(3.0, scale=np.sqrt(2))),
        (on_precision(dist.Gamma(2.0, 0.25)), stats.gengamma(2.0, -2, scale=0.5)),
        (on_variance(dist.Uniform(0.0, 9.0)), stats.powerlaw(2, scale=3)),
        (on_precision(dist.Uniform(0.0, 4.0)), stats.pareto(2, scale=0.5)),
        (on_precision(dist.Uniform(1.0, 4.0)), stats.truncpareto(2, 2, scale=0.5)),
    ],
    ids=range(5),
)
def test_a_prior_on_a_power_of_sigma(prior, twin):
    sigma = twin.ppf([0.05, 0.5, 0.95])
    assert_allclose(log_prob(prior, sigma), twin.logpdf(sigma), atol=1e-5)
    assert_allclose((prior.support.lower_bound, getattr(prior.support, "upper_bound", np.inf)), twin.support())
    assert stats.kstest(prior.sample(jax.random.key(0), (2000,)), twin.cdf).pvalue > 0.001


def test_an_improper_prior_keeps_its_jacobian():
    prior, sigma = on_precision(dist.ImproperUniform(constraints.positive, (), ())), np.array([0.5, 3.0])
    assert_allclose(log_prob(prior, sigma), np.log(2 / sigma**3), rtol=1e-5)
    assert prior.support is constraints.positive


def test_reprs_read_like_the_calls():
    assert repr(pc_scale()) == "pc_scale(upper=1, probability=0.01)"
    assert repr(pc_mixing(twins.g6())) == "pc_mixing(upper=0.5, probability=0.667)"
    assert repr(on_precision(dist.Gamma(1, 0.01))) == "on_precision(Gamma(concentration=1, rate=0.01))"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: on_variance(dist.Normal()), "positive"),
        (lambda: on_precision(dist.Poisson(1.0)), "continuous"),
        (lambda: on_precision(0.01), "NumPyro distribution"),
        (lambda: pc_scale(0.0), "upper > 0"),
        (lambda: pc_mixing(twins.g6(), probability=1.0), "between 0 and 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
