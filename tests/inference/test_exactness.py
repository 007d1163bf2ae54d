"""The preconditioned sampler against plain NumPyro NUTS, which shares none of its algebra.

Each model stacks several terms, since compiling takes longer than sampling.
"""

import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.special import expit

import jaxcar as jc
from jaxcar.inference.diagnostics import convergence
from tests.inference.maps import lattice, smooth_field

GRAPH = lattice(4, extras=True)


def panel():
    generator = np.random.default_rng(3)
    data = pd.DataFrame([(area, t) for area in GRAPH.ids for t in (1, 2, 3, 5)], columns=["id", "t"])
    data["x"], data["g"] = generator.normal(size=len(data)), generator.integers(5, size=len(data))
    field = smooth_field(GRAPH, generator)[data["id"]]
    eta = 0.3 * data["x"] + 0.5 * field + 0.1 * data["t"]
    counts = generator.poisson(2 * np.exp(eta))
    return data.assign(
        count=counts,
        withheld=np.where(counts < 2, np.nan, counts),
        overdispersed=generator.negative_binomial(3, 3 / (3 + 2 * np.exp(eta))),
        successes=generator.binomial(4, expit(eta)),
        trials=4,
        measure=eta + generator.normal(size=len(data)),
        rare=generator.poisson(0.05 * np.exp(2 * field)),
        expected=0.05,
        binary=generator.binomial(1, expit(2 * field)),
    )


CASES = {
    "censored poisson": ("withheld ~ x + bym(id) + svc(id, 1, x) + rw1(t)", {"family": "poisson", "censored_below": 2}),
    "negative binomial": (
        "overdispersed ~ x + car(id) + rw2(t)",
        {"family": "negative_binomial", "priors": {"rw2(t).sigma": dist.Gamma(8.0, 80.0)}},  # no funnel for plain NUTS
    ),
    "binomial": (
        "successes ~ x + sar(id) + ar1(t)",
        {"family": "binomial", "trials": "trials", "priors": {"x": dist.StudentT(4.0, 0.0, 1.0)}},
    ),
    "gaussian": (
        "measure ~ x + leroux(id, time=t) + iid(g, 1, x)",
        {"family": "gaussian", "priors": {"leroux(id).sigma": dist.HalfNormal(0.3), "sigma": dist.Gamma(20.0, 20.0)}},
    ),
    "sparse counts": (
        "rare ~ x + bym2(id)",
        {"family": "poisson", "exposure": "expected", "priors": {"bym2(id).sigma": dist.Gamma(16.0, 8.0)}},
    ),
    "binary": ("binary ~ x + icar(id)", {"family": "binomial", "priors": {"icar(id).sigma": dist.Gamma(8.0, 4.0)}}),
}


def features(fit):
    """Every parameter, and every row's eta."""
    parameters = np.stack([fit.draws(name) for name in fit.summary().index], 2)
    return np.concatenate([parameters, fit.draws("eta")], 2)


def assert_same_posterior(*fits):
    draws = [features(fit) for fit in fits]
    # The share of draws under each quartile tests location and spread, however heavy the tails.
    for level in np.quantile(np.concatenate(draws), [0.25, 0.75], (0, 1)):
        below = [(each < level).astype(float) for each in draws]
        sizes = [convergence(each)["ess_bulk"] for each in below]
        assert min(size.min() for size in sizes) > 200
        error = np.sqrt(sum(0.25 * 0.75 / size for size in sizes))
        np.testing.assert_array_less(np.abs(below[0].mean((0, 1)) - below[1].mean((0, 1))) / error, 4.5)


QUICK = ("sparse counts", "binary")


@pytest.mark.parametrize(
    "case", [case if case in QUICK else pytest.param(case, marks=pytest.mark.slow) for case in CASES]
)
def test_preconditioned_and_plain_nuts_agree(case):
    formula, options = CASES[case]
    data = panel().drop_duplicates("id") if case == "binary" else panel()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.FitWarning)  # the Monte Carlo errors below allow for short chains
        fits = [
            jc.fit(formula, data, GRAPH, method="nuts", precondition=precondition, chains=2, draws=2000, **options)
            for precondition in (True, False)
        ]
    assert_same_posterior(*fits)
