import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

from jaxcar import InputError
from jaxcar.model.description import TermDescription
from jaxcar.model.families import Binomial, Gaussian, NegativeBinomial, Poisson
from jaxcar.results import MethodComparison, tables
from jaxcar.results.geweke import geweke_scores
from tests.results.made_up import IDS, PANEL, altered, panel_fit, rows_fit

COLUMNS = ["mean", "sd", "q2.5", "q50", "q97.5"]


def figures(distribution):
    return np.column_stack([distribution.mean(), distribution.std(), *map(distribution.ppf, (0.025, 0.5, 0.975))])


def test_summary_and_ratios_match_the_known_distribution():
    fit, (mean, sd) = panel_fit(), PANEL["coefficients"]
    summary = fit.summary()
    assert list(summary.columns) == COLUMNS
    assert list(summary.index) == ["Intercept", "x", "I(a / b)", "bym2(id).sigma", "svc(id).corr[x,I(a / b)]"]
    assert_allclose(summary[:3], figures(stats.norm(mean, sd)), atol=1e-6)
    assert_allclose(fit.ratios(), figures(stats.lognorm(sd, scale=np.exp(mean))), rtol=1e-5)
    with pytest.raises(InputError, match="differences"):
        rows_fit(Gaussian.of([1.0, 2.0]), 0, 1, parameter=1.0).ratios()


def test_chains_add_diagnostics_and_geweke_is_optional():
    fit = panel_fit("nuts")
    assert list(fit.summary(geweke=True).columns) == [*COLUMNS, "ess_bulk", "ess_tail", "r_hat", "geweke"]
    assert list(fit.summary().columns) == [*COLUMNS, "ess_bulk", "ess_tail", "r_hat"]
    assert fit.summary().loc["x", "mean"] == pytest.approx(fit.draws("x").mean())
    with pytest.raises(InputError, match="nuts"):
        panel_fit().summary(geweke=True)


def test_geweke_is_standard_normal_for_a_correlated_chain_and_finds_a_slow_start():
    noise = np.random.default_rng(0).standard_normal((1, 4100, 400))
    chains = signal.lfilter([1], [1, -0.7], noise, axis=1)[:, 100:]
    # Ignoring the correlation would give 2.4. The standard error of this figure is 0.035.
    assert geweke_scores(chains).std() == pytest.approx(1, abs=0.12)
    pair = np.concatenate([chains[..., :5], chains[..., 5:10] + 2 * (np.arange(4000) < 400)[:, None]])
    assert (geweke_scores(pair) > 5).all()
    assert np.isnan(geweke_scores(chains[:, :20])).all()


def test_fitted_matches_the_lognormal_in_pieces(monkeypatch):
    monkeypatch.setattr(tables, "_PIECE_ELEMENTS", 4)
    table, (mean, sd) = panel_fit().fitted(1.1), PANEL["eta"]
    risk = stats.lognorm(sd, scale=np.exp(mean))
    names = ["eta_mean", "eta_sd", *(f"risk_{name}" for name in COLUMNS), "fitted_mean", "exceedance"]
    assert list(table.columns) == names
    pd.testing.assert_index_equal(table.index, pd.Index(np.arange(15)[::-1] * 10, name="record"))
    assert_allclose(table.filter(like="risk_"), figures(risk), rtol=1e-5)
    assert_allclose(table["fitted_mean"], risk.mean() * np.arange(5, 20))
    assert_allclose(table["exceedance"], risk.sf(1.1), atol=1e-9)


@pytest.mark.parametrize("threshold", [-0.1, 1.5, np.nan, "0.5", [0.5]])
def test_a_threshold_must_be_a_possible_risk(threshold):
    with pytest.raises(InputError, match="threshold"):
        rows_fit(Binomial.of([1, 2], [5, 5]), 0, 1).fitted(threshold)


def test_thinned_fits_use_the_moments_of_all_draws_and_say_so():
    whole, thinned = panel_fit("nuts"), panel_fit("nuts", thinning=7)
    exact = ["eta_mean", "eta_sd", "risk_mean", "risk_sd", "fitted_mean"]
    assert_allclose(thinned.fitted()[exact], whole.fitted()[exact])
    exact = ["mean", "sd", "total_mean", "total_sd"]
    assert_allclose(thinned.effects("svc")[exact], whole.effects("svc")[exact])
    assert_array_equal(thinned.draws("eta"), whole.draws("eta")[:, :: thinned.thinning])
    assert thinned.draws("x").shape == (2, 200)
    assert "1 draw in 7" in str(thinned)
    assert "thinned" not in str(whole)


def test_effects_are_labelled_by_area_slope_and_period():
    fit = panel_fit()
    pd.testing.assert_index_equal(fit.effects("bym2(id)").index, IDS)
    assert list(fit.effects("bym2").columns) == COLUMNS
    slopes = fit.effects("svc(id,x,  I(a / b))")
    assert slopes.index.names == ["id", "slope"]
    row = slopes.loc["33", "I(a / b)"]
    assert_allclose(row[["mean", "total_mean", "total_sd"]], [-0.05, -0.25, 0.3])
    assert row["prob_positive"] == pytest.approx(stats.norm.cdf(-0.25 / 0.3))
    assert fit.effects("leroux(id, time=year)").loc[("2", 2004), "mean"] == pytest.approx(0.5)


def test_unknown_and_ambiguous_terms_are_refused():
    fit = panel_fit()
    for name in ("icar(id)", "svc(id, z)", "bym", 0):
        with pytest.raises(InputError, match=r"bym2\(id\)"):
            fit.effects(name)
    terms = tuple(TermDescription(name, IDS, ("Intercept",), False) for name in ("iid(a)", "iid(b)"))
    with pytest.raises(InputError, match="could be any of"):
        altered(fit, {"terms": terms}).effects("iid")


def test_draws_by_name():
    fit = panel_fit()
    shapes = {"x": (), "bym2(id).sigma": (), "bym2(id)": (6,), "svc": (6, 2), "svc(id).total": (6, 2), "eta": (15,)}
    assert {name: fit.draws(name).shape[2:] for name in shapes} == shapes
    assert fit.draws("bym2(id).sigma").mean() == pytest.approx(0.8, abs=4 * 0.05 / 20)
    assert_allclose(fit.draws("fitted"), np.exp(fit.draws("eta")) * np.arange(5, 20))
    for name in ("phi", "bym2(id).total"):
        with pytest.raises(InputError, match="Choose from"):
            fit.draws(name)
    clash = altered(fit, {"coefficients": ("Intercept", "risk", "z")})
    assert_array_equal(clash.draws("risk"), fit.draws("x"))
    assert_array_equal(clash.draws("rows.risk"), fit.draws("risk"))


@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_what_is_returned_is_safe_to_change(method):
    fit, fresh = panel_fit(method), panel_fit(method)
    for read in (lambda f: f.summary(), lambda f: f.fitted(), lambda f: f.effects("bym2"), lambda f: f.risks()):
        table, name = read(fit), read(fresh).index.name
        table.iloc[:] = 0
        table.index.name = "changed"
        assert read(fit).index.name == name
        pd.testing.assert_frame_equal(read(fit), read(fresh))
    for name in ("x", "eta", "risk", "bym2"):
        fit.draws(name)[...] = 0
        assert_array_equal(fit.draws(name), fresh.draws(name))


def test_area_risks_average_the_rows_by_exposure():
    fit = panel_fit(length=2000)
    risks = fit.risks(1.0)
    assert list(risks.index) == list(IDS[:5])
    shares = np.array([7, 12, 17]) / 36
    pooled = fit.draws("risk")[..., 2::5] @ shares
    expected = [
        fit.fitted()["risk_mean"].to_numpy()[2::5] @ shares,
        pooled.std(),
        np.median(pooled),
        np.mean(pooled > 1),
    ]
    assert_allclose(risks.loc["33", ["risk_mean", "risk_sd", "risk_q50", "exceedance"]], expected)
    assert_array_equal(fit.risks(1.0, period="2002"), fit.fitted(1.0)[risks.columns].iloc[5:10])
    with pytest.raises(InputError, match="2004"):
        fit.risks(period=2003)


def test_rows_with_equal_marginals_but_their_own_effects_are_averaged():
    fit = rows_fit(Gaussian.of([0, 0, 1, 2]), [0, 0, 1, 2], 0.2, parameter=1.0, areas=list("aabb"), length=2000)
    # The sd of 4,000 draws has a relative error of 0.011.
    assert_allclose(fit.risks()["risk_sd"], 0.2 / np.sqrt(2), rtol=0.04)


def test_rows_that_share_their_risk_need_no_draws():
    fit = rows_fit(Poisson.of([1, 2, 3], [1, 2, 3]), [0.1, 0.5, 0.1], 0.2, areas=["b", "a", "b"])
    risks = altered(fit, posterior={"draws": None}).risks()
    assert_allclose(risks.loc[["a", "b"], "risk_q50"], np.exp([0.5, 0.1]))


@pytest.mark.parametrize(
    ("family", "reference"),
    [
        (Poisson.of([9, 12], [10, 10]), 1),
        (Poisson.of([9, 12, np.nan], [1000, 2000, 5]), 0.007),
        (Poisson.of([1, 2]), 1.5),
        (Binomial.of([9, 3], [10, 10]), 0.6),
        (Gaussian.of([0.5, 1.7]), 1.1),
        (Poisson.of([0, 0], [1, 1]), np.exp(-3)),
    ],
)
def test_the_reference_is_one_only_for_expected_counts(family, reference):
    assert rows_fit(family, -3, 0.1, parameter=1.0).reference == pytest.approx(reference)


RESPONSE, SIZE = np.array([3, 0, np.nan, 9.0]), np.array([10, 4, 6, 12.0])
FAMILIES = {
    "poisson": (Poisson.of(RESPONSE, SIZE), lambda mean: mean),
    "binomial": (Binomial.of(RESPONSE, SIZE), lambda mean: mean * (1 - mean / SIZE)),
    "negative_binomial": (NegativeBinomial.of(RESPONSE, SIZE), lambda mean: mean + mean**2 / 2.5),
    "gaussian": (Gaussian.of(RESPONSE), lambda mean: np.full(4, 2.5**2)),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_pearson_residuals_and_predictions_have_the_textbook_variance(name):
    family, variance = FAMILIES[name]
    fit = rows_fit(family, [-1, -0.5, 0, 0.2], 1e-6, parameter=2.5, areas=list("abca"), length=5000)
    mean = fit.fitted()["fitted_mean"].to_numpy()
    raw, variances = RESPONSE - mean, variance(mean)
    assert_allclose(fit.residuals("response"), raw)
    assert_allclose(fit.residuals(), raw / np.sqrt(variances))
    pooled = fit.residuals(by_area=True)
    assert list(pooled.index) == ["a", "b", "c"]
    assert_allclose(pooled, [raw[::3].sum() / np.sqrt(variances[::3].sum()), fit.residuals()[1], np.nan])

    new = fit.posterior_predictive(seed=1)
    assert_array_equal(new, fit.posterior_predictive(seed=1))
    assert (new != fit.posterior_predictive(seed=2)).any()
    assert (np.abs(new.mean((0, 1)) - mean) < 4 * np.sqrt(variances / 10000)).all()
    assert_allclose(new.var((0, 1)), variances, rtol=0.09)  # four standard errors, at the largest kurtosis


def test_print_and_html_show_the_model_and_its_warnings():
    fit = altered(panel_fit("nuts"), {"formula": "y ~ I(x < 1) + `<script>`"}, {"warnings": ("R-hat of <x> is high",)})
    text, html = str(fit), fit._repr_html_()
    for part in (
        "poisson",
        "NUTS on cpu",
        "3 components",
        "1 island",
        "pc_scale",
        "1 divergent",
        "1 censored",
        "q97.5",
    ):
        assert part in text
        assert part in html
    assert "Warning: R-hat of <x> is high" in text
    assert "R-hat of &lt;x&gt;" in html
    assert "<script>" not in html
    assert "1) <b>" not in html


def test_printing_a_laplace_fit_draws_nothing_and_imports_nothing_heavy():
    script = """
import sys, jax
from tests.results.made_up import altered, panel_fit
fit = altered(panel_fit(), posterior={"draws": None})
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: print(event))
str(fit), fit.fitted(1.0), fit.effects("svc"), fit.ratios()
print(sorted({"arviz", "matplotlib", "geopandas", "xarray", "h5py", "scipy.stats"} & set(sys.modules)))
"""
    root = Path(__file__).parents[2]
    assert subprocess.run([sys.executable, "-c", script], cwd=root, capture_output=True, text=True).stdout == "[]\n"


def test_a_table_of_many_rows_needs_far_less_memory_than_its_draws():
    fit = rows_fit(Poisson.of(np.ones(40000)), 0, 1, "nuts", length=100)
    tracemalloc.start()
    fit.fitted(1.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40000 * 200 * 8 / 2


def test_method_comparison_is_in_the_sds_of_nuts():
    family, areas = Poisson.of([1, 2, 3]), list("cab")
    laplace = rows_fit(family, [0.1, 0, 0], [0.2, 0.1, 0.2], areas=areas)
    nuts = rows_fit(family, 0, 0.2, "nuts", areas=areas, length=5000)
    comparison = MethodComparison(laplace, nuts)
    assert_allclose(comparison.areas.loc[["c", "a"], ["difference", "sd_ratio"]], [[0.5, 1], [0, 0.5]], atol=0.04)
    assert comparison.parameters.loc["Intercept", "monte_carlo_error"] == pytest.approx(0.01, rel=0.1)
    assert comparison.seconds.to_dict() == {"laplace": 1.5, "nuts": 1.5}
    assert "66.7% within 0.1 sd" in str(comparison)
    with pytest.raises(InputError, match="Laplace fit and then"):
        MethodComparison(nuts, laplace)
    with pytest.raises(InputError, match="different models"):
        MethodComparison(panel_fit(), nuts)
    with pytest.raises(InputError, match="different data"):
        MethodComparison(rows_fit(Poisson.of([1, 2, 4]), 0, 1), nuts)
