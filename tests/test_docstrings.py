"""Every example in a docstring runs, given the tables and fits that it takes for granted."""

import ast
import contextlib
import re
import textwrap
from pathlib import Path

import jax.numpy as jnp
import libpysal
import matplotlib
import numpy as np
import numpyro
import pandas as pd
import pytest

import jaxcar as jc
from jaxcar.io import write_csv
from jaxcar.results import MethodComparison
from jaxcar.results.export import import_arviz

PACKAGE = Path(jc.__file__).parent
NEEDS_CHAINS = {"plot_trace"}


def examples():
    for path in sorted(PACKAGE.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            text = ast.get_docstring(node) if isinstance(node, ast.FunctionDef | ast.ClassDef) else None
            if found := re.search(r"(?m)^Examples?:\n((?:    .*\n|\n)+)", f"{text}\n"):
                yield pytest.param(node.name, textwrap.dedent(found[1]), id=f"{path.stem}.{node.name}")


@pytest.fixture(scope="module")
def given():
    """North Carolina's western counties, with simulated deaths in three years."""
    rng = np.random.default_rng(0)
    areas = jc.datasets.load("nc_sids").cx[:-80.5, :].reset_index(drop=True)
    areas = areas.assign(fips=areas["id"], state="NC", expected=areas["BIR74"] / 20, income=areas["BIR79"])
    areas["poverty"], trend = rng.normal(size=len(areas)), 0.15 * (areas.bounds["minx"] + 82)
    areas["deaths"] = rng.poisson(areas["expected"] * np.exp(trend + 0.1 * areas["poverty"]))
    graph = jc.Graph.from_geodataframe(areas)

    panel = areas.assign(trend=trend).merge(pd.DataFrame({"year": [2010, 2015, 2020]}), how="cross")
    panel = panel.assign(x=rng.uniform(size=len(panel)), standard_population=1.0, age="all", sex="all")
    panel["people"] = 1000 * panel["expected"]
    panel["deaths"] = rng.poisson(panel["expected"] * np.exp(panel["trend"] + 0.2 * np.sin(3 * panel["x"])))
    model = {"family": "poisson", "exposure": "expected", "progress": False}
    fit = jc.fit("deaths ~ poverty + s(x) + bym2(id) + rw1(year)", panel, graph, **model)
    first, second = (jc.fit("deaths ~ bym2(id)", areas, graph, method=name, **model) for name in ("laplace", "nuts"))
    observed, expected = (areas.set_index("id")[name] for name in ("deaths", "expected"))
    names = dict.fromkeys(["areas", "counties", "shapes", "data"], areas) | {"panel": panel, "table": panel}
    names |= {"graph": graph, "weights": graph.to_sparse(), "field": np.zeros(graph.n)}
    names |= {"fit": fit, "first": first, "second": second, "next_year": panel.assign(year=2021)}
    names |= {"observed": observed, "expected": expected, "ratios": jc.smr(observed, expected)}
    names |= {"y": observed.to_numpy(), "jc": jc, "jnp": jnp, "numpyro": numpyro, "dist": numpyro.distributions}
    names |= {"arviz": import_arviz(), "libpysal": libpysal, "write_csv": write_csv}
    names |= {name: getattr(jc.distributions, name) for name in jc.distributions.__all__}
    return names | {"MethodComparison": MethodComparison}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcar.FitWarning")  # the data are made up
@pytest.mark.parametrize(("name", "code"), list(examples()))
def test_the_example_runs(given, name, code, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    from matplotlib import pyplot

    monkeypatch.chdir(tmp_path)
    given["graph"].write("counties.graph")
    given["areas"][["id", "deaths"]].to_csv("deaths.csv", index=False)
    if "jc.load(" in code:
        given["fit"].save("lung.nc")
    names = given | ({"fit": given["second"]} if name in NEEDS_CHAINS else {})
    if name == "fit_model":
        names["expected"] = names["expected"].to_numpy()
    try:
        with numpyro.handlers.seed(rng_seed=0) if code.startswith("numpyro.sample") else contextlib.nullcontext():
            exec(code, names)
    finally:
        pyplot.close("all")


def test_the_examples_are_found():
    written = sum(len(re.findall(r"(?m)^ *Examples?:$", path.read_text("utf-8"))) for path in PACKAGE.rglob("*.py"))
    assert len(list(examples())) == written > 60


@pytest.mark.slow
def test_arviz_reads_the_energy_of_nuts(given):
    data = given["second"].to_arviz(effects=False, log_likelihood=False)
    energy, found = data.sample_stats["energy"].to_numpy(), given["arviz"].bfmi(data)
    found = np.asarray(found if isinstance(found, np.ndarray) else found["energy"])
    np.testing.assert_allclose(found, (np.diff(energy) ** 2).mean(1) / energy.var(1), rtol=0.01)
    assert found.shape == (4,)
    assert (found > 0.3).all()
