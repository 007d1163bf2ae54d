"""One small model for all of these tests, since each new shape is compiled afresh."""

import warnings

import numpy as np
import pandas as pd
import scipy.sparse as sp

import jaxcar as jc
from jaxcar.inference.solvers import choose_solver
from jaxcar.model.build import build_model

FORMULA = "y ~ icar(id)"
NUTS = {"method": "nuts", "warmup": 100, "draws": 800}
PLAIN = NUTS | {"precondition": False}
PARAMETERS = ["Intercept", "icar(id).sigma"]


def lattice(rows, columns):
    """Each pair of neighbours once."""
    pairs = sp.kronsum(sp.eye_array(rows, k=1), sp.eye_array(columns, k=1)).tocsr()
    return pairs.nonzero()


def graph():
    return jc.Graph.from_edges(*lattice(3, 4), ids=range(12))


def table():
    return pd.DataFrame({"id": range(12), "y": [9, 14, 11, 17, 22, 15, 26, 19, 31, 28, 24, 40], "E": 20.0})


def problem():
    options = dict.fromkeys(["trials", "censored_below", "priors"])
    model, _ = build_model(FORMULA, table(), graph(), family="poisson", exposure="E", **options)
    return model, choose_solver(model)


def fit(data=None, formula=FORMULA, **options):
    options = {"family": "poisson", "exposure": "E", "progress": False} | options
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains disagree|The effective sample|There were", jc.FitWarning)
        return jc.fit(formula, table() if data is None else data, graph() if "(id)" in formula else None, **options)


def numbers(result):
    """The tables and every draw, in one vector."""
    parts = [result.summary(), result.fitted(), *map(result.draws, [*PARAMETERS, "icar(id)", "eta"])]
    return np.concatenate([np.ravel(part).astype(float) for part in parts])


def assert_same_posterior(first, second):
    """Two NUTS fits, to within five Monte Carlo standard errors of the means."""
    first, second = first.summary(), second.summary()
    assert min(first["ess_bulk"].min(), second["ess_bulk"].min()) > 200
    error = np.sqrt(sum(each["sd"] ** 2 / each["ess_bulk"] for each in (first, second)))
    np.testing.assert_array_less(abs(first["mean"] - second["mean"]), 5 * error)
