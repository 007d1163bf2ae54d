import itertools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints
from scipy import stats

from jaxcar import InputError
from jaxcar.model.design import fixed_design
from jaxcar.priors import on_precision, on_variance
from jaxcar.priors.correlation import CorrelationFactor
from jaxcar.priors.given import as_prior

pytestmark = pytest.mark.usefixtures("float64")

FLAT = dist.ImproperUniform(constraints.real, (), ())


def eta_prior(coefficients):
    """The mean and covariance of the latent fixed effects' part of eta."""
    design = coefficients.design[:, : len(coefficients.prior_mean)]
    return design @ coefficients.prior_mean, design @ np.linalg.solve(coefficients.prior_precision, design.T)


CHOICES = {"default": None, "normal": dist.Normal(1.5, 0.7), "flat": FLAT, "other": dist.StudentT(3, 0, 2)}


@pytest.mark.parametrize("intercept", [*CHOICES, "absent"])
def test_any_mix_of_coefficient_priors_is_on_the_users_scale(build, panel, intercept):
    formula = "y ~ x + z + year" + " - 1" * (intercept == "absent")
    panel["year"] -= 1990  # the dense determinant below loses its digits with a covariate far from zero
    design, generator = fixed_design(formula, panel)[1], np.random.default_rng(0)
    for pair in itertools.product(CHOICES, repeat=2):
        kinds = {"Intercept": intercept, "x": pair[0], "z": pair[1], "year": "default"}
        priors = {name: CHOICES[kind] for name, kind in kinds.items() if CHOICES.get(kind)}
        fixed = build(formula, priors=priors)[0].coefficients
        kind, latent = np.array([kinds[name] for name in design]), len(fixed.prior_mean)
        np.testing.assert_allclose(fixed.design, design.to_numpy() @ fixed.reported, atol=1e-9)
        np.testing.assert_array_equal(fixed.reported[kind == "other"], np.eye(len(kind))[latent:])
        assert len(fixed.hyperparameters) == len(kind) - latent
        spectrum = np.linalg.svd(fixed.prior_precision, compute_uv=False)[: latent - (kind == "flat").sum()]
        assert fixed.prior_log_det == pytest.approx(np.log(spectrum).sum(), abs=1e-8)
        if intercept == "absent":
            continue

        def documented(beta, kind=kind):
            slopes = (kind == "default") & (design.columns != "Intercept")
            added = (design - design.mean()).to_numpy()[:, slopes] @ beta[slopes]
            level = stats.norm(np.log(panel["y"].mean()), 10).logpdf(design.mean() @ beta) * (intercept == "default")
            return level - np.mean(added**2) / 50 + stats.norm(1.5, 0.7).logpdf(beta[kind == "normal"]).sum()

        points = generator.normal(size=(4, len(kind)))
        distances = points[:, :latent] - fixed.prior_mean
        actual = -np.einsum("ki,ij,kj->k", distances, fixed.prior_precision, distances) / 2
        expected = [documented(fixed.reported @ point) for point in points]
        np.testing.assert_allclose(np.diff(actual), np.diff(expected), rtol=1e-8)


@pytest.mark.parametrize("formula", ["y ~ x * z + I(x**2) + g", "y ~ 0 + g + x"])
def test_units_origins_and_reference_categories_do_not_change_the_prior(build, panel, formula):
    other = panel.assign(x=1e6 * panel["x"] + 3e7, z=-1e-5 * panel["z"], g=panel["g"].replace("u", "zz"))
    first, second = (eta_prior(build(formula, data, exposure="E")[0].coefficients) for data in (panel, other))
    np.testing.assert_allclose(first[0], np.log(panel["y"].sum() / panel["E"].sum()))
    for one, two in zip(first, second, strict=True):
        np.testing.assert_allclose(one, two, rtol=0, atol=1e-8)


def test_the_default_intercept_follows_a_rare_disease(build, panel):
    mean, covariance = eta_prior(build("y ~ 1", panel.assign(E=6e7), exposure="E")[0].coefficients)
    np.testing.assert_allclose(np.exp(mean), panel["y"].mean() / 6e7)
    np.testing.assert_allclose(covariance, 100)


def test_a_gaussian_model_follows_the_units_of_response_and_covariate(build, panel):
    formula, other = "y ~ x + svc(id, 1, x) + rw2(year)", panel.assign(y=1000 * panel["y"] - 7e6, x=panel["x"] / 50)
    first, second = (build(formula, data, family="gaussian")[0] for data in (panel, other))
    before, after = eta_prior(first.coefficients), eta_prior(second.coefficients)
    np.testing.assert_allclose(after[0], 1000 * before[0] - 7e6)
    np.testing.assert_allclose(after[1], 1e6 * before[1])

    def scales(model):
        return [*model.effects[0].hyperparameters[:2], *model.effects[1].hyperparameters, *model.family_hyperparameters]

    for one, two, factor in zip(scales(first), scales(second), [1000, 50_000, 1000, 1000], strict=True):
        np.testing.assert_allclose([two.typical, 1 / two.prior.rate], [one.typical * factor, factor / one.prior.rate])
    trends = [model.effects[1].precisions[0].values({"sigma": s}) for model, s in [(first, 1.0), (second, 1000.0)]]
    np.testing.assert_allclose(*trends)


def test_specific_names_beat_groups(build):
    priors = {
        "coefficients": dist.Normal(0, 2),
        "I(x/z)": dist.Normal(1, 3),
        "svc(id).sigma": dist.HalfNormal(4),
        "svc(id).sigma[z]": on_precision(dist.Gamma(1, 0.5)),
        "svc(id).corr": dist.LKJ(2, 3.0),
        "dispersion": dist.TruncatedNormal(5, 2, low=1),
    }
    _, description = build("y ~ x + I(x / z) + svc(id, x, z)", family="negative_binomial", priors=priors)
    assert description.priors.pop("Intercept").endswith("scale=10) at the covariates' means")
    assert description.priors == {
        "x": "Normal(loc=0, scale=2)",
        "I(x / z)": "Normal(loc=1, scale=3)",
        "svc(id).sigma[x]": "HalfNormal(scale=4)",
        "svc(id).sigma[z]": "on_precision(Gamma(concentration=1, rate=0.5))",
        "svc(id).corr": "LKJ(dimension=2, concentration=3)",
        "dispersion": "LeftTruncatedDistribution(Normal(loc=5, scale=2), low=1)",
    }


@pytest.mark.parametrize(
    ("name", "make", "low", "high"),
    [
        ("car(id).sigma", lambda: on_precision(dist.Gamma(0.001, 0.001)), 0.3, 0.5),
        ("car(id).sigma", lambda: on_variance(dist.InverseGamma(1, 0.01)), 0.3, 0.5),
        ("car(id).sigma", lambda: dist.Uniform(0, 100), 0.3, 0.5),
        ("car(id).sigma", lambda: dist.LogNormal(0, 1), 0.3, 0.5),
        ("car(id).sigma", lambda: dist.ImproperUniform(constraints.positive, (), ()), 0.3, 0.5),
        ("car(id).sigma", lambda: dist.Uniform(2, 2.001), 2, 2.001),
        ("car(id).sigma", lambda: on_precision(dist.Uniform(100, 400)), 0.05, 0.1),
        ("car(id).rho", lambda: dist.Uniform(-1, 0), -1, 0),
        ("car(id).rho", lambda: dist.Beta(2, 2), 0, 1),
        ("x", lambda: dist.Uniform(5, 6), 5, 6),
        ("x", lambda: dist.HalfNormal(1), 0, 0.1),
        ("x", lambda: dist.Cauchy(0, 2.5), -0.1, 0.1),
    ],
)
def test_typical_values_lie_inside_the_support(build, name, make, low, high):
    prior = make()
    model, _ = build("y ~ x + car(id)", priors={name: prior})
    found = [*model.coefficients.hyperparameters, *model.effects[0].hyperparameters]
    (chosen,) = (each for each in found if each.key == {"x": "coefficient[1]"}.get(name, name.rpartition(".")[2]))
    assert low < chosen.typical < high
    assert all(type(leaf) is np.ndarray and leaf.dtype == np.float64 for leaf in jax.tree.leaves(chosen))
    assert np.isfinite(jax.jit(lambda each: each.prior.log_prob(each.typical))(chosen))


@pytest.mark.parametrize(
    "make",
    [
        lambda: dist.Beta(0.5, 3.0),
        lambda: dist.Exponential(2.5),
        lambda: dist.Gamma(3.0, 0.2),
        lambda: dist.HalfNormal(0.7),
        lambda: dist.InverseGamma(1.5, 0.01),
        lambda: dist.HalfCauchy(2.0),
        lambda: dist.TruncatedNormal(0.5, 2.0, low=0.01, high=9.0),
        lambda: on_precision(dist.Gamma(1.0, 0.01)),
        lambda: on_precision(dist.InverseGamma(2.0, 3.0)),
        lambda: on_precision(dist.Beta(2.0, 3.0)),
    ],
)
def test_the_engines_form_of_a_prior_is_numpyros(make):
    with jax.enable_x64(True):
        given, free = make(), jax.numpy.array([-8.0, -1.0, 0.0, 2.0])
        prior, transform = as_prior(given), dist.biject_to(given.support)
        value = transform(free)
        found = prior.constrain(free), prior.unconstrain(value), prior.log_jacobian(free, value), prior.log_prob(value)
        expected = value, free, transform.log_abs_det_jacobian(free, value), given.log_prob(value)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(("dimension", "concentration"), [(2, 1.0), (4, 2.5)])
def test_the_correlation_prior_is_numpyros(dimension, concentration):
    factor = np.linalg.cholesky(np.corrcoef(np.random.default_rng(0).normal(size=(dimension, 9))))
    expected = jax.jit(lambda value: dist.LKJCholesky(dimension, concentration).log_prob(value))(factor)
    np.testing.assert_allclose(jax.jit(CorrelationFactor(dimension, concentration).log_prob)(factor), expected)


@pytest.mark.parametrize(
    ("name", "make", "message"),
    [
        (
            "leroux(id).sgima",
            lambda: dist.HalfNormal(1),
            r"mean 'leroux\(id\).sigma'.*valid names are 'Intercept', 'x'",
        ),
        ("sigma", lambda: dist.HalfNormal(1), "this model lacks"),
        ("svc(id).corr[x,z]", lambda: dist.Uniform(-1, 1), r"mean 'svc\(id\).corr'"),
        ("leroux(id).sigma", lambda: dist.Normal(0, 1), r"lies in \(0, inf\).*HalfNormal"),
        ("leroux(id).rho", lambda: dist.Uniform(-1, 1), r"lies in \(0, 1\).*Beta"),
        ("svc(id).sigma", lambda: dist.HalfNormal(np.ones(2)), "single number"),
        ("coefficients", lambda: dist.Normal(np.zeros(2), 1), "single number"),
        ("x", lambda: dist.Poisson(1.0), "continuous"),
        ("x", lambda: dist.Delta(1.0), "narrow Uniform"),
        ("x", lambda: dist.Normal(0, -1, validate_args=False), "positive scale"),
        ("x", lambda: dist.Uniform(0, np.inf, validate_args=False), "ImproperUniform"),
        ("x", lambda: stats.norm(0, 1), "must be a NumPyro distribution"),
        ("svc(id).corr", lambda: dist.LKJCholesky(3), "dimension 2"),
        ("svc(id).corr", lambda: dist.Uniform(-1, 1), "must be one LKJ"),
    ],
)
def test_unsuitable_priors(build, name, make, message):
    with pytest.raises(InputError, match=message):
        build("y ~ x + leroux(id) + svc(id, x, z)", priors={name: make()})


def test_negative_dependence_needs_whole_gaps(build, panel):
    priors = {"ar1(year).rho": dist.Uniform(-1, 1)}
    assert build("y ~ ar1(year)", priors=priors)[1].priors["ar1(year).rho"] == "Uniform(low=-1, high=1)"
    with pytest.raises(InputError, match=r"lies in \(0, 1\)"):
        build("y ~ ar1(year)", panel.assign(year=np.sqrt(panel["year"] - 2000)), priors=priors)
