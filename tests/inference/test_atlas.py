"""A sequence of fits on one map does its set-up once."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

import jaxcar as jc
from jaxcar.distributions import log_determinant
from jaxcar.graph import laplacian
from jaxcar.priors import distance
from jaxcar.runtime.programs import Program
from jaxcar.sparse import analysis

SIZE = 20
STEPS = {
    "scaling": (laplacian, "solver_for"),
    "the prior's table": (distance, "interpolate"),
    "the log-determinant's table": (log_determinant, "interpolate"),
    "ordering": (analysis, "eliminate"),
    "plan": (analysis, "_plan"),
    "programs": (Program, "_compile"),
}


@pytest.fixture
def calls(monkeypatch):
    counts = Counter()

    def counting(label, function):
        def counted(*arguments, **options):
            counts[label] += 1
            return function(*arguments, **options)

        return counted

    for label, (owner, name) in STEPS.items():
        monkeypatch.setattr(owner, name, counting(label, getattr(owner, name)))
    return counts


def own_map(term):
    """A path with a chord that no other test has. Each call makes a new object."""
    return jc.Graph.from_edges(np.r_[: SIZE - 1, 3], np.r_[1:SIZE, 7 + len(term)], ids=np.arange(SIZE))


@pytest.mark.parametrize(
    ("term", "table"),
    [("bym2", "the prior's table"), ("leroux", "the log-determinant's table")],
    ids=["bym2", "leroux"],
)
def test_later_fits_repeat_no_set_up(calls, term, table):
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(SIZE), "x": generator.normal(size=SIZE)})
    data = data.assign(**{name: generator.poisson(30 * generator.gamma(9, 1 / 9, SIZE)) for name in "abc"})

    def fit(response, rows):
        fitted = jc.fit(f"{response} ~ x + {term}(id)", rows, own_map(term), family="poisson", progress=False)
        return fitted.summary()["mean"]

    first = fit("a", data)
    assert {table, "ordering", "plan"} <= set(calls)
    calls.clear()
    later = [fit("b", data), fit("c", data.assign(c=data.c.mask(data.id % 7 == 0)))]
    assert not calls
    fit("a", data.drop([4, 11]))  # the rows are part of the pattern, which may then be ordered again
    assert set(calls) <= {"ordering", "plan"}
    assert not any(np.allclose(first, each) for each in later)
