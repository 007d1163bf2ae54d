import numpy as np
import pandas as pd
import pytest

from jaxcar.graph import Graph
from jaxcar.model.build import build_model


@pytest.fixture(scope="session")
def graph():
    """A triangle, a pair and an island."""
    return Graph.from_edges(list("aabd"), list("bcce"), ids=list("abcdef"))


@pytest.fixture
def panel():
    """Shuffled, with no row for area c and none for 2003."""
    generator = np.random.default_rng(0)
    table = pd.MultiIndex.from_product([list("abdef"), [2001, 2002, 2004, 2005]], names=["id", "year"])
    table = table.to_frame(index=False).sample(frac=1, random_state=1)
    size = len(table)
    return table.assign(
        y=generator.poisson(6, size),
        E=generator.uniform(3, 9, size),
        n=generator.integers(20, 40, size),
        x=generator.normal(3, 2, size),
        z=generator.uniform(1, 2, size),
        g=generator.permutation(np.resize(["u", "v", "w"], size)),
    )


@pytest.fixture
def build(panel, graph):
    def build(formula, data=None, graph=graph, family="poisson", **options):
        return build_model(formula, panel if data is None else data, graph, family=family, **options)

    return build
