"""Totals, predictions and the newer models, against the same calls in Python."""

import io
import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcar as jc


def same(path, expected, keys):
    found = pd.read_csv(path, dtype={"id": str})
    assert list(found) == [*keys, *expected]
    np.testing.assert_allclose(found[list(expected)], expected, rtol=1e-9)
    return found


def test_aggregate_and_predict(files, jaxcar):
    table = files.table.assign(state=["north"] * 4 + ["south"] * 6, standard=np.arange(1.0, 11))
    table.to_csv("cases.csv", index=False)
    run = jaxcar(*files.fit, "--aggregate", "State", "--weights", "standard", "--threshold", 1)
    assert run.status == 0, run.err
    fit = jc.load("out/fit.nc")
    found = same("out/aggregate.csv", fit.aggregate("State", "standard", threshold=1), ["State"])
    risks = fit.fitted()["risk_mean"]
    assert found["risk_mean"][0] == pytest.approx(np.average(risks[:4], weights=[1, 2, 3, 4]), rel=0.01)

    new = table[::-2].drop(columns="cases").assign(x=1.5).reset_index(drop=True)
    Path("new.csv").write_text(
        "Next year\n\n" + new.to_csv(index=False, sep=";", decimal=",").upper().replace("\n0", "\n")
    )
    run = jaxcar("predict", "out", "new.csv", "--threshold", 1)
    assert run.status == 0, run.err
    assert list(same(io.StringIO(run.out), fit.predict(new, 1), ["id"])["id"]) == list(new["id"])
    assert jaxcar("predict", "out/fit.nc", "new.csv", "--aggregate", "all", "--out", "all.csv").status == 0
    same("all.csv", fit.aggregate(None, data=new), ["group"])

    assert jaxcar(*files.fit, "--aggregate", "id", "--weights", "standard", "--out", "rates").status == 0
    reports = [Path(folder, "report.html").read_text(encoding="utf-8") for folder in ("rates", "out")]
    assert ["standardised" in report.lower() for report in reports] == [True, False]

    for rows, options, words in [
        (new.assign(id=["0999", *new["id"][1:]]), [], "--drop-unmatched"),
        (new.assign(x=[1, 2, None, 4, 5]), [], "line 4"),
        (new.drop(columns="x"), [], "no column 'x'"),
        (new, ["--out", "new.csv"], "the place of the input"),
    ]:
        rows.to_csv("new.csv", index=False)
        run = jaxcar("predict", "out", "new.csv", *options)
        assert (run.status, run.out, words in run.err) == (2, "", True), run.err
        assert "--islands" not in run.err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--weights", "expected"], "--aggregate id"),
        (["--aggregate", "state"], "no column 'state'"),
        (["--aggregate", "id", "--weights", "x"], "negative in lines 2, 4"),
        (["--aggregate", "id", "--weights", "edges.csv"], "and then the weights"),
        (["--threshold", "-1"], "--threshold is -1"),
        (["--per", "0"], "--per takes"),
        (["--se", "expected"], "takes no --se"),
        (["--censored-between", "9", "1"], "--censored-between 1 9"),
    ],
)
def test_options_are_tried_before_the_fit(files, jaxcar, options, words):
    run = jaxcar(*files.fit, *options)
    assert (run.status, words in run.err) == (2, True), run.err


def test_standardised_rates_by_year_from_a_table_of_the_standard(files, jaxcar):
    data = pd.DataFrame(
        itertools.product(files.table["id"], [2019, 2020], ["<65", "65+"]), columns=["id", "year", "age"]
    )
    data["people"] = np.arange(2000, 6000, 100)
    data["cases"] = np.random.default_rng(0).poisson(data["people"] * np.where(data["age"] == "65+", 0.03, 0.01))
    data.to_csv("cases.csv", index=False)
    files.shapes.assign(NAME=[f"Shire {letter}" for letter in "ABCDEFGHIJ"]).to_file("named.gpkg")
    model = ["--formula", "cases ~ age + year + icar(id)", "--family", "poisson", "--exposure", "people"]
    command = ["fit", "cases.csv", *model, "--map", "named.gpkg", "--aggregate", "id,year", "--weights", "standard.csv"]

    Path("standard.csv").write_text("Age,People\n65 and over,20\n<65,80\n")
    run = jaxcar(*command, "--out", "out")
    assert (run.status, run.out, "no weight for '65+'" in run.err) == (2, "", True), run.err

    Path("standard.csv").write_text("Age,People\n65+,20\n<65,80\n")
    run = jaxcar(*command, "--per", 100_000, "--out", "out")
    assert (run.status, "There is no" in run.err) == (0, False), run.err
    risks = pd.read_csv("out/fitted.csv")["risk_mean"].to_numpy().reshape(20, 2)
    np.testing.assert_allclose(pd.read_csv("out/aggregate.csv")["risk_mean"], risks @ [0.8, 0.2], rtol=1e-3)
    assert Path("out/map-aggregate.png").exists()
    report = Path("out/report.html").read_text(encoding="utf-8")
    assert all(words in report for words in ("Standardised rate", "per 100,000", "Shire C (0103)"))


def test_estimates_with_known_errors(files, jaxcar):
    model = ["--formula", "x ~ 1", "--family", "gaussian", "--se", "Expected", "--prior", "Intercept=Normal(0, 10)"]
    run = jaxcar("fit", "cases.csv", *model, "--threshold", -1, "--no-maps", "--out", "out")
    assert (run.status, "warning" in run.err) == (0, False), run.err
    assert not Path("out/ratios.csv").exists()
    weights = files.table["expected"] ** -2
    precision = weights.sum() + 10**-2
    expected = [weights @ files.table["x"] / precision, precision**-0.5]
    np.testing.assert_allclose(pd.read_csv("out/summary.csv").loc[0, ["mean", "sd"]].astype(float), expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("model", "prior"),
    [
        (["zero_inflated_poisson", "--exposure", "expected"], "zero_probability=Beta(1, 4)"),
        (["beta_binomial", "--trials", "cases"], "concentration=LogNormal(3, 1)"),
    ],
)
def test_other_families_take_priors(files, jaxcar, model, prior):
    run = jaxcar("check", "cases.csv", "--formula", "cases ~ 1", "--family", *model, "--prior", prior)
    name, text = prior.partition("(")[0].split("=")
    assert (run.status, f"{name}  {text}(" in run.out) == (0, True), run.err


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcar.FitWarning")
def test_a_panel_with_totals_strata_and_a_smooth(files, jaxcar):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(itertools.product(files.table["id"], [2018, 2019, 2020], "fm"), columns=["id", "year", "sex"])
    data = data.assign(x=rng.normal(size=60).round(3), people=rng.integers(2000, 9000, 60))
    data["cases"] = rng.poisson(data["people"] / 200 * np.exp(0.3 * np.sin(2 * data["x"])))
    totals = data.groupby("id", as_index=False)[["people", "cases"]].sum().assign(notes="Total")
    saved = pd.concat([data, totals]).sort_values("id", kind="stable").astype({"year": "Int64"})
    saved[["notes", *data]].to_csv("cases.csv", index=False, sep="\t")

    formula = "cases ~ s(x) + icar(id, by=sex) + icar(id):rw1(year)"
    model = ["--formula", formula, "--family", "poisson", "--exposure", "people", "--solver", "direct"]
    run = jaxcar("fit", "cases.csv", *model, "--map", "map.gpkg", "--aggregate", "id", "--out", "out")
    assert run.status == 0, run.err
    assert "There is no" not in run.err
    record = json.loads(Path("out/jaxcar.json").read_text())
    assert any("totals on 10 lines" in text for text in record["warnings"])
    pictures = {"curve-s-x.png", "map-icar-id-f.png", "map-icar-id-rw1-year.png", "map-aggregate.png"}
    assert pictures <= record["files"].keys()
    graph = jc.Graph.from_geodataframe(files.shapes)
    fit = jc.fit(formula, data, graph, family="poisson", exposure="people", solver="direct")
    same("out/fitted.csv", fit.fitted(), ["id", "year", "sex"])
