import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import jaxcar as jc
from jaxcar.inference.laplace import draws as laplace_draws
from jaxcar.results import answers
from tests.results.made_up import squares
from tests.results.panels import GRAPH, assert_close, fit_to, panel, shared_fit


def described(draws, prefix):
    draws = draws.reshape(-1, draws.shape[-1])
    figures = draws.mean(0), draws.std(0), *np.quantile(draws, [0.025, 0.5, 0.975], 0)
    return pd.DataFrame(dict(zip(("mean", "sd", "q2.5", "q50", "q97.5"), figures, strict=True))).add_prefix(prefix)


def weighted_risks(fit, keys, weights):
    members = pd.get_dummies(np.asarray(keys)).to_numpy() * np.asarray(weights)[:, None]
    return fit.draws("risk") @ (members / members.sum(0))


def test_predicting_the_fitted_rows_gives_the_fitted_table():
    fit, rows = shared_fit(), panel().drop(columns="y").sample(30, random_state=0)
    pd.testing.assert_frame_equal(fit.predict(rows, 0.01), fit.fitted(0.01).loc[rows.index])
    doubled = fit.predict(rows.assign(people=2 * rows["people"]))
    assert_allclose(doubled["fitted_mean"], 2 * fit.fitted().loc[rows.index, "fitted_mean"])


def test_predictions_from_the_effects_agree_with_the_marginals_of_the_rows():
    fit, data = shared_fit(), panel()
    found, expected = fit.predict(data.assign(x=data["x"] * (1 + 1e-9)), 0.01), fit.fitted(0.01)
    assert not found.equals(expected)
    for prefix in ("eta", "risk"):
        assert_close(found, expected, prefix)
    assert_allclose(found["exceedance"], expected["exceedance"], atol=0.04)


@pytest.mark.parametrize("piece", [2**20, 30_000])
def test_a_standardised_rate_is_the_weighted_mean_of_the_joint_draws(piece, monkeypatch):
    monkeypatch.setattr(answers, "_PIECE_ELEMENTS", piece)
    fit, data = shared_fit(), panel()
    found, draws = fit.aggregate("id", "standard", threshold=0.01), weighted_risks(fit, data["id"], data["standard"])
    expected = described(draws, "risk_")
    assert found.index.equals(GRAPH.ids)
    # The means are exact, so they differ from those of 4,000 draws by four standard errors at most.
    assert np.abs((found[expected.columns].to_numpy() - expected).div(expected["risk_sd"], axis=0)).max().max() < 0.1
    assert_allclose(found["exceedance"], (draws > 0.01).mean((0, 1)), atol=0.03)
    assert_allclose(found.filter(like="count_"), 4 * found.filter(like="risk_"))
    shuffled = data.sample(frac=1, random_state=1).assign(id=lambda table: table["id"].astype(int))
    pd.testing.assert_index_equal(fit.aggregate("id", "standard", shuffled).index, found.index)
    assert_close(fit.aggregate("id", "standard", shuffled), found, "risk", 0.01, 0.001)


STANDARD = pd.Series({"young": 0.8, "old": 0.2}).rename_axis("age")


def test_a_standard_population_can_be_given_by_stratum():
    fit, data = shared_fit(), panel()
    rates = fit.aggregate("id", STANDARD)
    pd.testing.assert_frame_equal(rates, fit.aggregate("id", "standard"))
    both = data.groupby(["year", "age"])["people"].sum()[::-1]
    column = data.assign(w=data.groupby(["year", "age"])["people"].transform("sum"))
    pd.testing.assert_frame_equal(fit.aggregate("id", both, data), fit.aggregate("id", "w", column))
    early, late = data[data["year"] == 2001], data[data["year"] == 2004]
    pd.testing.assert_frame_equal(
        fit.contrast(late, early, "id", STANDARD), fit.contrast(late, early, "id", "standard")
    )
    with pytest.warns(jc.FitWarning, match="'infant' go with no row"):
        fit.aggregate("id", STANDARD.reindex(["old", "infant", "young"], fill_value=0.1))
    with pytest.warns(jc.FitWarning, match="no row in '03', so"):
        fit.aggregate("id", STANDARD, data[(data["id"] != "03") | (data["age"] != "old")])

    shapes = squares(GRAPH.ids)
    for table, start in ((rates, "Standardised rate"), (fit.aggregate("id", "people"), "Rate")):
        assert fit.plot_map(table, geometry=shapes, ax=Figure().subplots()).get_title().startswith(start)


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        (STANDARD[:1], "no weight for 'old'"),
        (pd.concat([STANDARD, STANDARD[:1]]), "'young' more than once"),
        (STANDARD.rename_axis(None), "index is named"),
        (STANDARD.rename_axis("sex"), "'sex', which the data lacks"),
        (-STANDARD, "negative"),
        (STANDARD.where(STANDARD > 0.5), "blank"),
        ("added_later", "added after it"),
    ],
)
def test_a_standard_population_must_suit_the_rows(weights, words):
    with pytest.raises(jc.InputError, match=words):
        shared_fit().aggregate("id", weights)


def test_a_contrast_reaches_a_future_period_of_an_ordered_category():
    seasons = ["spring", "summer", "autumn", "winter", "next spring"]
    data = panel().assign(season=lambda rows: pd.Categorical.from_codes(rows["year"] - 2001, seasons[:4], ordered=True))
    fit, last = fit_to(data, "y ~ age + rw1(season)"), data[data["year"] == 2004]
    future, alike = (last.assign(season=pd.Categorical([name] * 40, seasons, ordered=True)) for name in seasons[:2:-1])
    expected = fit.contrast(future, alike)
    assert expected["ratio_sd"].item() > 0.01
    for other in (last, last.assign(season="winter")):
        pd.testing.assert_frame_equal(fit.contrast(future, other), expected)
    assert fit.contrast(last, future)["prob_positive"].item() == pytest.approx(1 - expected["prob_positive"].item())


def test_the_total_has_the_posterior_of_one_poisson_mean():
    """Under a flat intercept it is gamma, whatever the effects do. Independent rows would give another sd."""
    total, exact = shared_fit().aggregate(None).iloc[0], stats.gamma(panel()["y"].sum())
    assert total["count_sd"] == pytest.approx(exact.std(), rel=0.04)
    assert total["count_mean"] == pytest.approx(exact.mean(), abs=0.02 * exact.std())
    assert_allclose(total[["count_q2.5", "count_q97.5"]], exact.ppf([0.025, 0.975]), atol=0.15 * exact.std())


def test_on_a_costly_map_every_batch_of_draws_is_full(monkeypatch):
    new = panel().assign(x=2.0)
    expected, batches, draw = shared_fit().predict(new), [], laplace_draws.draw
    monkeypatch.setattr(laplace_draws, "draw", lambda *given: batches.append(len(given[4])) or draw(*given))
    monkeypatch.setattr(laplace_draws, "thinning_for", lambda *_: 5)
    monkeypatch.setattr(laplace_draws, "_COSTLY_WORK", 0)
    fit = fit_to(panel())
    # Four standard errors of the sd of 800 draws.
    assert_close(fit.predict(new), expected, "eta", share=0.1)
    assert sum(batches) == 800
    assert_allclose(fit.draws("Intercept").std(), fit.summary().loc["Intercept", "sd"], rtol=0.05)


def test_groups_are_those_that_occur_and_single_rows_need_no_draws(tmp_path):
    fit, data = shared_fit(), panel()
    table = fit.aggregate(["region", "year"])
    assert list(table.index[[0, -1]]) == [("west", 2001), ("east", 2004)]
    assert_allclose(table["count_mean"], fit.fitted()["fitted_mean"].groupby([data["region"], data["year"]]).sum())
    fit.save(tmp_path / "fit.nc", draws=False)
    loaded = jc.load(tmp_path / "fit.nc")
    assert_allclose(loaded.aggregate(["id", "year", "age"]).filter(like="risk_"), fit.fitted().filter(like="risk_"))
    with pytest.raises(jc.InputError, match="draws=False"):
        loaded.aggregate("year")


def test_a_contrast_in_one_covariate_is_its_relative_risk():
    fit, data = shared_fit(), panel()
    table, slope = fit.contrast(data.assign(x=np.e), data.assign(x=1.0), by="region"), fit.ratios().loc["np.log(x)"]
    expected = slope.to_frame().T.add_prefix("ratio_")
    assert_close(table, expected, "ratio")
    assert_allclose(table["prob_positive"], (fit.draws("np.log(x)") > 0).mean(), atol=0.01)
    same = fit.contrast(data, data.iloc[::-1]).iloc[0]
    assert_allclose(same[["ratio_mean", "ratio_sd", "difference_sd", "prob_positive"]], [1, 0, 0, 0], atol=1e-12)


def test_a_contrast_of_regions_follows_the_joint_draws():
    fit, data = shared_fit(), panel()
    east, west = np.moveaxis(weighted_risks(fit, data["region"], data["people"]), -1, 0)[..., None]
    table = fit.contrast(data[data["region"] == "east"], data[data["region"] == "west"].set_index("id"))
    assert_close(table, described(east / west, "ratio_"), "ratio")
    assert_close(table, described(east - west, "difference_"), "difference")
    assert_allclose(table["difference_mean"], np.diff(fit.aggregate("region")["risk_mean"]))


def test_each_table_of_a_contrast_may_spell_the_ids_its_own_way():
    fit, data = shared_fit(), panel()
    late, early = data[data["year"] == 2004], data[data["year"] == 2001]
    found = fit.contrast(late.assign(id=late["id"].astype(int)), early, "id")
    pd.testing.assert_frame_equal(found, fit.contrast(late, early, "id"))
    assert found.index.equals(GRAPH.ids)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda fit, data: fit.predict(data.assign(id="99")), "99"),
        (lambda fit, data: fit.predict(data.assign(age="middle")), "middle"),
        (lambda fit, data: fit.predict(data.drop(columns="x")), "'x'"),
        (lambda fit, data: fit.predict(data.drop(columns="people")), "exposure column 'people'"),
        (lambda fit, data: fit.predict(data[:0]), "no rows"),
        (lambda fit, data: fit.predict(data.to_dict()), "DataFrame"),
        (lambda fit, data: fit.predict(data, -1), "threshold"),
        (lambda fit, data: fit.aggregate("regoin"), "Did you mean 'region'"),
        (lambda fit, data: fit.aggregate(data["year"]), "name of a column"),
        (lambda fit, data: fit.aggregate("id", data["x"]), "name of one column"),
        (lambda fit, data: fit.aggregate("id", "w", data.assign(w=-1)), "negative"),
        (lambda fit, data: fit.aggregate("id", data=data.assign(people=np.nan)), "exposure.*blank"),
        (lambda fit, data: fit.aggregate("g", data=data.assign(g=None)), "'g' is blank"),
        (lambda fit, data: fit.contrast(data, data[data["year"] < 2004], "year"), "second table has no rows for 2004"),
        (lambda fit, data: fit.contrast(data.drop(columns="age"), data), "first table.*'age'"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(jc.InputError, match=cause):
        call(shared_fit(), panel())


@pytest.mark.parametrize("way", ["file", "pickle"])
def test_the_answers_survive(way, tmp_path):
    fit, new = shared_fit(), panel().assign(x=2.0)
    fit.save(tmp_path / "fit.nc")
    jc.load(tmp_path / "fit.nc").save(tmp_path / "fit.nc")
    again = jc.load(tmp_path / "fit.nc") if way == "file" else pickle.loads(pickle.dumps(fit))
    for call in (
        lambda each: each.predict(new),
        lambda each: each.aggregate(["region", "year"], "standard"),
        lambda each: each.contrast(new, panel(), "id"),
        lambda each: each.cross_validate(),
    ):
        pd.testing.assert_frame_equal(call(again), call(fit))


def test_a_file_without_the_table_still_predicts(tmp_path):
    shared_fit().save(tmp_path / "fit.nc", data=False)
    loaded = jc.load(tmp_path / "fit.nc")
    assert_close(loaded.predict(panel()), shared_fit().fitted(), "eta")
    pd.testing.assert_frame_equal(loaded.aggregate("id"), shared_fit().aggregate("id"))
    with pytest.raises(jc.InputError, match="'region'"):
        loaded.aggregate("region")


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula", ["y ~ age + bs(x, df=4) + leroux(id, time=year)", "y ~ age + s(x) + icar(id) + iid(clinic)"]
)
def test_predictions_equal_a_refit_with_those_rows_blank(formula):
    data = panel().assign(clinic=np.arange(160) % 7)
    data.loc[(data["id"] == "07") | (data["year"] == 2004), "y"] = np.nan  # an area without rows, and a future year
    data.loc[(data["id"] == "03") & (data["age"] == "old"), "y"] = np.nan  # a new stratum
    blank = data["y"].isna()
    data.loc[blank, "x"] = data["x"].clip(1.1, 2.9)
    data.loc[blank & (data["clinic"] == 0), "clinic"] = 9
    found, expected = fit_to(data[~blank], formula).predict(data[blank]), fit_to(data, formula).fitted()[blank]
    assert_close(found, expected, "eta")


@pytest.mark.slow
def test_structural_zeros_count_in_means_and_totals():
    data = panel()
    data.loc[np.random.default_rng(0).random(160) < 0.3, "y"] = 0
    fit = fit_to(data, "y ~ age + x", family="zero_inflated_poisson")
    draws = fit.draws("risk") * data["people"].to_numpy() * (1 - fit.draws("zero_probability")[..., None])
    assert_allclose(fit.draws("fitted"), draws)
    for table in (fit.fitted(), fit.predict(data), fit.predict(data.assign(x=data["x"] + 1e-9))):
        assert_allclose(table["fitted_mean"], draws.mean((0, 1)), rtol=0.01)
    assert_close(fit.aggregate(None), described(draws.sum(-1, keepdims=True), "count_"), "count")


@pytest.mark.slow
def test_pennsylvania_has_the_standardised_rates_of_nuts(shared_data):
    strata, edges = (pd.read_csv(shared_data / "pennsylvania" / name) for name in ("strata.csv", "edges.csv"))
    strata["standard"] = strata.groupby(["race", "gender", "age"])["population"].transform("sum")
    model = "cases ~ race + gender + age + bym2(id)", strata, jc.Graph.from_edges(edges["source"], edges["target"])
    options = {"family": "poisson", "exposure": "population", "progress": False}
    laplace, nuts = jc.fit(*model, **options), jc.fit(*model, **options, method="nuts", draws=2500)
    rates = described(weighted_risks(nuts, strata["id"], strata["standard"]), "risk_")
    assert_close(laplace.aggregate("id", "standard").sort_index(), rates, "risk")
    assert_allclose(nuts.aggregate("id", "standard").sort_index()[rates.columns], rates)
    city = strata["id"] == "philadelphia"
    rest, inside = np.moveaxis(weighted_risks(nuts, city, strata["standard"]), -1, 0)[..., None]
    for fit in (laplace, nuts):
        assert_close(
            fit.contrast(strata[city], strata[~city], weights="standard"), described(inside / rest, "ratio_"), "ratio"
        )
    pd.testing.assert_frame_equal(nuts.cross_validate(), laplace.cross_validate())


def test_each_table_by_area_goes_on_a_map_in_one_call():
    fit, data = shared_fit().with_geometry(squares(GRAPH.ids)), panel()
    late, early = (data[data["year"] == year] for year in (2004, 2001))
    scores, new = fit.cross_validate(), late[late["age"] == "old"].set_index("id")
    for table, values in (
        (rates := fit.aggregate("id", "standard"), rates["risk_mean"]),
        (changes := fit.contrast(late, early, "id"), changes["ratio_mean"]),
        (predicted := fit.predict(new), predicted["risk_mean"]),
        (scores, scores["log_score"].groupby(data["id"]).mean()),
    ):
        shown = fit.plot_map(table, ax=Figure().add_subplot()).collections[0].get_array()
        assert_allclose(shown / shown[0], values / values.iloc[0])
