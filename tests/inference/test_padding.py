"""Padding changes no result, and lets similar maps share their programs."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.spatial import Delaunay

import jaxcar as jc
from jaxcar.inference.solvers import choose_solver, padding
from jaxcar.model.build import build_model
from jaxcar.sparse.padding import size_class
from tests.inference.maps import lattice, read_map

pytestmark = pytest.mark.filterwarnings("ignore::jaxcar.errors.FitWarning")

POISSON = {"family": "poisson", "exposure": "e"}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def random_map(size, seed, islands=0):
    """A triangulation with a tenth of its edges gone, and perhaps islands and a separate pair of areas."""
    generator = np.random.default_rng(seed)
    triangles = Delaunay(generator.random((size - islands - 2 * bool(islands), 2))).simplices
    edges = np.unique(np.sort(np.r_[triangles[:, :2], triangles[:, 1:], triangles[:, ::2]], 1), axis=0)
    edges = np.r_[edges[generator.random(len(edges)) < 0.9], [[size - 2, size - 1]] * bool(islands) or edges[:0]]
    return jc.Graph.from_edges(*edges.T, ids=np.arange(size))


def table(graph, seed, rows=None):
    """With `rows`, some areas have several and some none."""
    generator = np.random.default_rng(seed)
    areas = np.arange(graph.n) if rows is None else generator.integers(graph.n, size=rows)
    count, x = len(areas), generator.normal(size=len(areas))
    data = pd.DataFrame({"id": np.asarray(graph.ids)[areas], "x": x, "e": generator.uniform(5, 30, count), "n": 400})
    risk = np.exp(0.3 * x + 0.4 * generator.normal(size=graph.n)[areas])
    data = data.assign(y=generator.poisson(data["e"] * risk).astype(float), year=np.arange(count) % 6, group=areas % 5)
    return data.assign(y=data["y"].mask(np.arange(count) % 17 == 3), far=1e3 + np.log(risk), se=0.2)


def fit(formula, data, graph, **options):
    return jc.fit(formula, data, graph, progress=False, chains=2, draws=20, **options)


@pytest.mark.parametrize(
    ("formula", "rows", "options"),
    [
        ("y ~ x + bym2(id)", None, POISSON | {"censored_below": 9}),
        ("y ~ leroux(id) + rw1(year)", 70, {"family": "binomial", "trials": "n"}),
        slow("y ~ x", None, {"family": "negative_binomial", "exposure": "e"}),
        slow("y ~ 0 + iid(id)", 50, {"family": "zero_inflated_poisson", "exposure": "e"}),
        slow("y ~ x + svc(id, x)", 70, POISSON),
        slow("y ~ car(id)", None, {"family": "beta_binomial", "trials": "n"}),
        slow("far ~ x + sar(id)", None, {"family": "gaussian", "se": "se"}),
        slow("far ~ icar(id) + iid(group)", 70, {"family": "gaussian"}),
        slow("y ~ icar(id) + s(x)", 70, POISSON),
        slow("y ~ rw2(year) + iid(id):iid(year)", 70, POISSON),
        slow("y ~ icar(id):rw1(year)", 70, POISSON | {"solver": "direct"}),
        slow("y ~ x + ar1(year)", 40, POISSON | {"priors": "student"}),
    ],
)
def test_padding_changes_no_result(formula, rows, options, monkeypatch):
    if "priors" in options:
        from numpyro.distributions import StudentT

        options = options | {"priors": {"x": StudentT(3.0)}}
    graph = random_map(24, len(formula), islands=2)
    data = table(graph, len(formula), rows)

    def results(padded):
        posterior = fit(formula, data, graph, **options)._parts.posterior
        assert isinstance(posterior.laplace.problem[1], padding.PaddedSolver) == padded
        return {
            "counts": [posterior.details[name] for name in ("points", "factorisations")],
            "warnings": len(posterior.warnings),
            "evidence": posterior.log_marginal_likelihood,
            "marginals": {name: (*each.moments(), each.quantile([0.9])) for name, each in posterior.marginals.items()},
            "draws": posterior.draws().values,
            "left_out": vars(posterior.laplace.left_out) | {"warnings": ()},
        }

    found = results(True)
    monkeypatch.setattr(padding, "LARGEST_PADDED", 0)
    for (path, one), other in zip(jax.tree.leaves_with_path(found), jax.tree.leaves(results(False)), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-7, atol=1e-7, err_msg=str(path), strict=True)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("term", ["icar(id)", "leroux(id)", "car(id)", "sar(id)", "iid(id)", "rw1(year)"])
def test_added_levels_are_independent_standard_normals(term):
    graph, at = random_map(20, 0, islands=1), {"rho": np.float64(0.7)}
    (real,) = build_model(f"y ~ {term}", table(graph, 0), graph, **POISSON)[0].effects[0].precisions
    padded, vector = real.padded(31), np.random.default_rng(0).normal(size=31)

    def dense(precision):
        half = sp.coo_array((precision.values(at), (precision.rows, precision.cols))).toarray()
        return half + half.T - np.diag(half.diagonal())

    expected = sp.block_diag([dense(real), np.eye(31 - real.size)]).toarray()
    np.testing.assert_allclose(dense(padded), expected, atol=1e-14)
    np.testing.assert_allclose(padded.quadratic(vector, at), vector @ expected @ vector, rtol=1e-12)
    assert padded.log_det(at) == real.log_det(at)
    assert (padded.constraints.matrix(31) != real.constraints.matrix(31)).nnz == 0


def signature(formula, data, graph, **options):
    """All that a program's compilation depends on."""
    with jax.enable_x64(True):
        model = build_model(formula, data, graph, **POISSON, **options)[0]
        leaves, structure = jax.tree.flatten(padding.pad(model, choose_solver(model)))
    return structure, [(np.shape(leaf), np.result_type(leaf)) for leaf in leaves]


@pytest.mark.parametrize(
    "terms", ["bym2(id)", "leroux(id)", "car(id)", "sar(id)", "icar(id) + iid(group)", "bym(id) + svc(id, x)"]
)
def test_maps_of_one_class_have_one_signature(terms):
    graphs = [lattice(10), lattice(9, extras=True), *(random_map(n, n, n % 3) for n in (80, 94, 97, 100, 110))]
    first, *others = (signature(f"y ~ x + {terms}", table(graph, 0), graph) for graph in graphs)
    assert all(each == first for each in others)


def test_similar_tables_have_one_signature():
    graph, formula = lattice(7), "y ~ x + bym2(id) + rw2(year)"
    first, *others = (signature(formula, table(graph, n, n), graph, censored_below=5) for n in (165, 172, 180))
    assert all(each == first for each in others)


@pytest.mark.parametrize("name", ["scotland", "nc_sids", "germany", slow("nyc"), slow("spain")])
def test_a_real_map_shares_its_signature_with_parts_of_itself(name, shared_data):
    graph = read_map(shared_data / name)[1]
    source, target, _ = graph.edges()
    signatures = []
    for size in (graph.n, int(0.985 * graph.n), int(0.97 * graph.n)):
        inside = np.maximum(source, target) < size
        part = jc.Graph.from_edges(source[inside], target[inside], ids=np.arange(size))
        signatures.append(signature("y ~ x + bym2(id)", table(part, 0), part))
    assert signatures[0] == signatures[1] == signatures[2]


@pytest.mark.parametrize(("method", "size"), [("laplace", 100), ("nuts", 100), slow("laplace", 700)])
def test_a_similar_map_compiles_nothing(method, size, monkeypatch):
    def run(graph):
        result = fit("y ~ x + bym2(id)", table(graph, 0), graph, method=method, **POISSON)
        draws = result._parts.draws.values
        assert draws["eta"].shape == (2, 20, graph.n)
        assert draws["effect_0"].shape == (2, 20, graph.n, 1)
        assert len(result._parts.posterior.laplace.left_out.log_score) == table(graph, 0)["y"].notna().sum()

    run(random_map(size, 0))
    monkeypatch.setenv("JAXCAR_CACHE", "off")
    compiled = []

    def listen(event, *_, **details):
        if "/compile/" in event and "trace" not in event:
            compiled.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        run(random_map(size - 6, 1, islands=1))
        assert not compiled
        jax.jit(lambda x: x + size)(1)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_a_large_class_wastes_at_most_an_eighth():
    counts = np.arange(1000, 60_000, 7)
    ratios = np.array([size_class(count) for count in counts]) / counts
    assert 1 < ratios.min() < ratios.max() < 1.125


@pytest.mark.slow
def test_a_pickled_approximation_serves_where_there_is_no_padding(monkeypatch):
    graph = random_map(24, 0)
    laplace = fit("y ~ x + bym2(id)", table(graph, 0), graph, **POISSON)._parts.posterior.laplace
    copy = pickle.loads(pickle.dumps(laplace))
    monkeypatch.setattr(padding, "LARGEST_PADDED", 0)
    np.testing.assert_allclose(copy.left_out.log_score, laplace.left_out.log_score, rtol=1e-7)
