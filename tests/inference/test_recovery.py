"""Known truths, recovered from simulated data."""

import numpy as np
import pandas as pd

import jaxcar as jc
from tests.inference.maps import lattice, smooth_field


def test_slope_surfaces_and_their_correlation_are_recovered():
    graph, covered, correlations = lattice(10), [], []
    for seed in range(4):
        generator = np.random.default_rng(seed)
        first, second = smooth_field(graph, generator), smooth_field(graph, generator)
        slopes = np.c_[0.3 + 0.4 * first, -0.2 + 0.3 * (0.7 * first + np.sqrt(0.51) * second)]
        ids, x = np.repeat(np.arange(graph.n), 5), generator.normal(size=(500, 2))
        y = generator.poisson(100 * np.exp((x * slopes[ids]).sum(1)))
        data = pd.DataFrame({"id": ids, "a": x[:, 0], "b": x[:, 1], "y": y})
        fit = jc.fit("y ~ a + b + svc(id, a, b)", data, graph, family="poisson")
        for truth, name in zip(slopes.T, "ab", strict=True):
            found = fit.effects("svc(id)").xs(name, level=1)
            assert np.corrcoef(truth, found["total_mean"])[0, 1] > 0.9
            covered.append((found["total_q2.5"] < truth) & (truth < found["total_q97.5"]))
        correlations.append(fit.summary().loc["svc(id).corr[a,b]"])
    # Three standard errors of a share of 800.
    assert abs(np.mean(covered) - 0.95) < 0.024
    assert all(abs(each["mean"] - 0.7) < 3 * each["sd"] < 0.35 for each in correlations)


def test_a_future_period_is_forecast_along_the_trend():
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"year": np.repeat([2001, 2002, 2003, 2005, 2006, 2007, 2009], 5)})
    data["y"] = np.where(data["year"] < 2009, generator.poisson(100 * np.exp(0.1 * (data["year"] - 2001))), np.nan)
    found = jc.fit("y ~ rw2(year)", data, family="poisson").fitted()
    assert abs(found["eta_mean"].iloc[-1] - np.log(100) - 0.8) < 2.5 * found["eta_sd"].iloc[-1] < 0.4
    assert found["eta_sd"].iloc[-1] > found["eta_sd"].iloc[:30].max()
