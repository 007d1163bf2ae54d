"""NUTS on an interpolated float32 factor has the posterior of NUTS on true factors, however poor the interpolation."""

import dataclasses
import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxcar as jc
from jaxcar.inference.nuts import snapshots
from jaxcar.inference.nuts.interpolant import Interpolant
from tests.inference.maps import lattice, smooth_field
from tests.inference.test_exactness import assert_same_posterior

GRAPH = lattice(6, extras=True)
TIGHT = {"bym2(id).phi": dist.Beta(10.0, 10.0), "rw2(t).sigma": dist.Gamma(30.0, 150.0)}
"""As on a map that is large enough to be interpolated."""


def counts(expected):
    generator = np.random.default_rng(5)
    eta = 0.5 * smooth_field(GRAPH, generator) + generator.normal(0, 0.2, GRAPH.n)
    x = generator.normal(size=GRAPH.n)
    y = generator.poisson(expected * np.exp(eta + 0.2 * x))
    return pd.DataFrame({"id": GRAPH.ids, "x": x, "e": expected, "y": y})


def sample(formula, data, factor, draws=4000, **patches):
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.FitWarning)  # the comparison allows for each chain's efficiency
        for name, value in ({"_LEAST_WORK": 0 if factor == "interpolated" else np.inf} | patches).items():
            patch.setattr(snapshots, name, value)
        priors = {name: prior for name, prior in TIGHT.items() if name.split(".")[0] in formula}
        options = {"family": "poisson", "exposure": "e", "priors": priors}
        fit = jc.fit(formula, data, GRAPH, method="nuts", chains=2, draws=draws, progress=False, **options)
    assert fit.details["factor"] == factor
    return fit


def acceptance(fit):
    return float(fit.to_arviz().sample_stats["hyperparameter_acceptance_rate"].mean())


@pytest.fixture
def spoil(monkeypatch):
    """The pivots and couplings get errors of their own, and the rest moves half as far with theta as it should."""
    fitted = Interpolant.fitted

    def spoilt(*arguments):
        whole, generator = fitted(*arguments), np.random.default_rng(0)
        mean, (tiles, *others) = whole.series
        tiles = dataclasses.replace(tiles, mean=tiles.mean * generator.normal(1, 0.05, tiles.mean.shape).astype("f4"))
        mean, *root = (dataclasses.replace(each, mixing=each.mixing * 0.5) for each in (mean, tiles, *others))
        return dataclasses.replace(whole, series=whole.series._make([mean, whole.series.root._make(root)]))

    return lambda: monkeypatch.setattr(Interpolant, "fitted", spoilt)


BYM2 = "y ~ x + bym2(id)"


@pytest.mark.parametrize("expected", [8.0, 1e7])
def test_interpolated_and_true_factors_agree(expected):
    true, fast = (sample(BYM2, counts(expected), factor) for factor in ("true", "interpolated"))
    assert_same_posterior(true, fast)
    assert acceptance(fast) > acceptance(true) - 0.05


def test_a_spoilt_interpolation_only_slows_the_chains(spoil):
    true = sample(BYM2, counts(8.0), "true", draws=12_000)
    spoil()
    slow = sample(BYM2, counts(8.0), "interpolated", draws=12_000, _TYPICAL_MISFIT=np.inf, _TAIL_MISFIT=np.inf)
    assert acceptance(slow) < acceptance(true) - 0.1
    assert_same_posterior(true, slow)


def test_a_poor_interpolation_gives_way_to_true_factors(spoil):
    true = sample(BYM2, counts(8.0), "true", draws=100)
    spoil()
    np.testing.assert_array_equal(
        sample(BYM2, counts(8.0), "true", draws=100, _LEAST_WORK=0).draws("eta"), true.draws("eta")
    )


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y ~ x + leroux(id)", "y ~ icar(id) + rw2(t)"])
def test_other_terms_agree(formula):
    """The second has pins."""
    data = counts(8.0).assign(t=np.arange(GRAPH.n) % 7)
    assert_same_posterior(*(sample(formula, data, factor) for factor in ("true", "interpolated")))


@pytest.mark.slow
def test_a_field_that_huge_counts_pin_down_keeps_true_factors():
    """With no independent effect to take up its error, the mean would have to be interpolated to five digits."""
    assert not sample("y ~ icar(id)", counts(1e7), "true", _LEAST_WORK=0).warnings
