"""The distributions in a user's own model, and with awkward input."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoMultivariateNormal

import jaxcar as jc
from jaxcar.distributions import BYM, BYM2, CAR, ICAR, MCAR, SAR, Leroux
from jaxcar.distributions.car import car_precision
from jaxcar.distributions.icar import icar_precision
from tests.distributions import twins

G6, MAP, DIRECTED = twins.g6(), twins.archipelago(), twins.nearest(9)
OBSERVED = np.array([1.0, -0.5, 2.0, 0.3, -1.0, 1.5])


def conjugate_model():
    field = numpyro.sample("field", ICAR(G6, 1.5))
    numpyro.sample("y", dist.Normal(field, 1.0), obs=OBSERVED)


def conjugate_posterior():
    prior = 1.5**2 * twins.icar(G6)
    covariance = prior @ np.linalg.inv(prior + np.eye(6))
    return covariance @ OBSERVED, np.sqrt(covariance.diagonal())


def test_nuts_finds_the_conjugate_posterior():
    sampler = MCMC(NUTS(conjugate_model), num_warmup=300, num_samples=3000, progress_bar=False)

    @jax.jit
    def run(key):
        sampler.run(key)
        return sampler.get_samples()["field"]

    draws, (mean, sd) = np.asarray(run(jax.random.key(0))), conjugate_posterior()
    error = sd / np.sqrt(numpyro.diagnostics.effective_sample_size(draws[None]))
    assert (np.abs(draws.mean(0) - mean) < 4 * error).all()
    assert_allclose(draws.std(0), sd, rtol=0.1)
    assert_allclose(draws[:, :3].sum(1), 0, atol=1e-5)


def test_svi_finds_the_conjugate_posterior():
    guide = AutoMultivariateNormal(conjugate_model)
    svi = SVI(conjugate_model, guide, numpyro.optim.Adam(lambda step: 0.05 / (1 + step / 50)), Trace_ELBO(8))
    median = jax.jit(lambda key: guide.median(svi.run(key, 2000, progress_bar=False).params))(jax.random.key(0))
    assert_allclose(median["field"], conjugate_posterior()[0], atol=0.05)


def test_predictive_with_plates_and_random_parameters():
    def model():
        sigma = numpyro.sample("sigma", dist.Uniform(1, 2))
        with numpyro.plate("periods", 2):
            numpyro.sample("field", BYM2(G6, sigma, 0.5))

    draws = jax.jit(Predictive(model, num_samples=5000))(jax.random.key(0))
    covariance = np.kron(np.eye(2), (twins.icar(G6) + np.eye(6)) / 2)
    twins.assert_covariance(draws["field"] / draws["sigma"][:, None, None], covariance)


@pytest.mark.parametrize(
    ("distribution", "fields"), [(ICAR(MAP), 1), (ICAR(twins.path(4)), 1), (MCAR(MAP, np.eye(2)), 2)], ids=range(3)
)
def test_the_bijection_is_orthonormal_and_onto_the_support(distribution, fields, float64):
    transform = dist.biject_to(distribution.support)
    shape = transform.inverse_shape(distribution.event_shape)
    axes = np.eye(np.prod(shape)).reshape(-1, *shape)
    images = jax.jit(lambda t, x: t(x))(transform, axes)
    assert transform.forward_shape(axes.shape) == images.shape
    covariance = np.kron(twins.icar(MAP if distribution.event_shape[0] == MAP.n else twins.path(4)), np.eye(fields))
    flat = np.reshape(images, (len(axes), -1))
    assert len(axes) == np.linalg.matrix_rank(covariance)
    assert_allclose(flat.T @ flat, covariance @ np.linalg.pinv(covariance, rtol=1e-10), atol=1e-12)
    assert_allclose(transform.inv(images), axes, atol=1e-12)
    assert distribution.support(images).all()
    assert not distribution.support(images + 0.1).any()


def test_icar_on_g6_has_four_dimensions():
    assert_allclose(ICAR(G6, 2.0).log_prob(np.zeros(6)) - ICAR(G6).log_prob(np.zeros(6)), -4 * np.log(2), rtol=1e-6)


def test_entropy_of_icar_on_g6():
    variances = np.array([1 / 3, 1 / 3, 1 / 2, 1])  # along the axes of the triangle, the pair and the island
    expected = np.log(2 * np.pi * np.e * 2.0**2 * variances).sum() / 2
    assert_allclose(ICAR(G6, 2.0, scale=False).entropy(), expected, rtol=1e-6)


def test_car_on_a_path_of_four():
    distribution, variances = CAR(twins.path(4), 1, 0.5), np.array([1.156, 0.622, 0.622, 1.156])
    draws = np.asarray(distribution.sample(jax.random.key(0), (100_000,)))
    assert_allclose(draws.var(0), variances, rtol=4 * np.sqrt(2 / len(draws)))


@pytest.mark.parametrize("kind", [CAR, Leroux])
def test_rho_a_billionth_below_one_is_right_even_in_float32(kind):
    rho, value = 1 - 1e-9, np.linspace(-1, 1, MAP.n)
    matrix = (twins.car_matrix if kind is CAR else twins.leroux_matrix)(MAP, rho)
    expected = (np.linalg.slogdet(matrix / (2 * np.pi))[1] - value @ matrix @ value) / 2
    assert_allclose(kind(MAP, 1.0, rho).log_prob(value), expected, rtol=1e-5)
    twins.assert_covariance(kind(MAP, 1.0, rho).sample(jax.random.key(0), (20_000,)), np.linalg.inv(matrix))


def test_with_no_edges_every_field_is_independent():
    graph, value = twins.from_dense(np.zeros((3, 3))), np.array([0.5, -1.0, 2.0])
    fields = [ICAR(graph, 2), CAR(graph, 2, 0.5), SAR(graph, 2, 0.5), BYM2(graph, 2, 0.3), Leroux(graph, 1, 0.75)]
    densities = jax.jit(lambda fields: [field.log_prob(value) for field in fields])(fields)
    assert_allclose(densities, twins.log_density(4 * np.eye(3), value), rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: CAR(G6, 1.0, 1.0), "ICAR"),
        (lambda: CAR(G6, 1.0, jnp.array([0.5, 1.0]), validate_args=False), "ICAR"),
        (lambda: CAR(G6, 1.0, -1.0), "-1 < rho"),
        (lambda: Leroux(G6, 1.0, 1), "ICAR"),
        (lambda: Leroux(G6, 1.0, -0.1), "0 <= rho"),
        (lambda: SAR(G6, 1.0, np.nan), "nan"),
        (lambda: BYM2(G6, 1.0, 1.0), "ICAR"),
        (lambda: CAR(DIRECTED, 1.0, 0.5), "symmetrize"),
        (lambda: BYM(DIRECTED, 1.0, 0.5), "symmetrize"),
        (lambda: ICAR(np.eye(3)), "from_sparse"),
        (lambda: ICAR(G6).log_prob(np.zeros(5)), "graph.ids"),
        (lambda: MCAR(G6), "one of covariance and scale_tril"),
        (lambda: MCAR(G6, [[1, 2], [2, 1]]), "positive definite"),
        (lambda: MCAR(G6, [[1, 0], [0.5, 1]]), "symmetric"),
        (lambda: jc.neighbour_correlation(G6, 0.5, "bym"), "'leroux'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()


def test_graphs_of_equal_sizes_share_a_program():
    traces = []

    @jax.jit
    def program(*trees):
        traces.append(1)

    for graph in (MAP, twins.from_dense(MAP.to_sparse().toarray()[::-1, ::-1] * 2)):
        program(icar_precision(graph), car_precision(graph), jc.priors.pc_mixing(graph), jc.priors.pc_scale(graph.n))
    assert len(traces) == 1
