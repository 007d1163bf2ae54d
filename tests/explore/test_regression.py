import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.optimize import minimize_scalar
from scipy.spatial import Delaunay, KDTree

import jaxcar as jc
from jaxcar.explore.regression import determinant

SIZE = 60
IDS = [f"{k:03}" for k in range(SIZE)]


def planar_weights(weighted):
    """A triangulation with two islands."""
    rng = np.random.default_rng(0)
    starts, neighbours = Delaunay(rng.uniform(size=(SIZE, 2))).vertex_neighbor_vertices
    upper = np.triu(sp.csr_array((np.ones(len(neighbours)), neighbours, starts)).toarray())
    upper[[0, -1]] = upper[:, [0, -1]] = 0
    upper *= rng.uniform(0.2, 3, upper.shape) if weighted else 1
    return upper + upper.T


def nearest_weights(size=SIZE):
    points = np.random.default_rng(1).uniform(size=(size, 2))
    distances, neighbours = KDTree(points).query(points, k=[2, 3, 4])
    return sp.csr_array((np.exp(-distances).ravel(), neighbours.ravel(), 3 * np.arange(size + 1))).toarray()


MATRICES = {"binary": planar_weights(False), "weighted": planar_weights(True), "nearest": nearest_weights()}


def simulate(matrix, share):
    rng = np.random.default_rng(2)
    spread = np.eye(SIZE) - share * matrix / np.abs(np.linalg.eigvals(matrix)).max()
    x = rng.normal(size=SIZE)
    y = 1 + x + np.linalg.solve(spread, rng.normal(size=SIZE))
    return pd.DataFrame({"id": IDS, "x": x, "y": y, "w": rng.uniform(0.5, 2, SIZE)})


def real_bounds(matrix):
    values = np.linalg.eigvals(matrix)
    values = values[np.abs(values.imag) < 1e-9].real
    return 1 / values.min(), 1 / values.max()


class Dense:
    """The model as a multivariate normal, with nothing but dense algebra."""

    def __init__(self, table, matrix, kind, row_standardize):
        self.kind, self.y, self.root = kind, table.y.to_numpy(), np.diag(np.sqrt(table.w))
        self.design = np.c_[np.ones(SIZE), table.x]
        self.totals = np.diag(np.where(matrix.any(axis=1) & row_standardize, matrix.sum(axis=1), 1))
        self.weights = np.linalg.solve(self.totals, matrix)

    def parts(self, rho):
        spread = np.eye(SIZE) - rho * self.weights
        design = np.linalg.solve(spread, self.design) if self.kind == "lag" else self.design
        if self.kind == "car":
            return design, self.root @ self.totals @ spread @ self.root
        return design, spread.T @ self.root**2 @ spread

    def profile(self, rho):
        design, precision = self.parts(rho)
        beta = np.linalg.solve(design.T @ precision @ design, design.T @ precision @ self.y)
        sigma2 = (self.y - design @ beta) @ precision @ (self.y - design @ beta) / SIZE
        return (np.linalg.slogdet(precision / (2 * np.pi * sigma2))[1] - SIZE) / 2, beta, sigma2

    def standard_errors(self, beta, rho, sigma2):
        """From the Fisher information of a normal's mean and covariance."""

        def moments(theta):
            design, precision = self.parts(theta[2])
            return np.c_[design @ theta[:2], theta[3] * np.linalg.inv(precision)]

        theta, precision = np.r_[beta, rho, sigma2], self.parts(rho)[1] / sigma2
        slopes = np.array([moments(theta + step) - moments(theta - step) for step in 1e-6 * np.eye(4)]) / 2e-6
        means, spreads = slopes[:, :, 0], precision @ slopes[:, :, 1:]
        information = means @ precision @ means.T + np.einsum("aij,bji->ab", spreads, spreads) / 2
        errors = np.sqrt(np.diag(np.linalg.inv(information)))[:3]
        if self.kind == "car":
            curvature = np.diff([self.profile(rho + step)[0] for step in (-2e-5, 0, 2e-5)], 2)[0] / 4e-10
            errors[2] = (-curvature) ** -0.5
        return errors


@pytest.mark.parametrize("share", [0.6, -0.9])
@pytest.mark.parametrize("row_standardize", [False, True])
@pytest.mark.parametrize(
    ("kind", "name"),
    [(kind, name) for kind in ("car", "sar", "lag") for name in MATRICES if (kind, name) != ("car", "nearest")],
)
def test_matches_dense_twin(kind, name, row_standardize, share):
    table = simulate(MATRICES[name], share)
    shuffled = table.sample(frac=1, random_state=0).astype({"id": int})
    graph = jc.Graph.from_sparse(MATRICES[name], IDS)
    result = jc.spatial_regression("y ~ x", shuffled, graph, kind=kind, row_standardize=row_standardize, weights="w")

    twin = Dense(table, MATRICES[name], kind, row_standardize)
    bounds = real_bounds(twin.weights)
    rho = minimize_scalar(lambda rho: -twin.profile(rho)[0], bounds=bounds, options={"xatol": 1e-10}).x
    log_likelihood, beta, sigma2 = twin.profile(rho)
    np.testing.assert_allclose(result.rho_bounds, bounds, rtol=1e-7)
    np.testing.assert_allclose([*result.params, result.rho, result.sigma2], [*beta, rho, sigma2], rtol=1e-5)
    np.testing.assert_allclose(result.summary().standard_error, twin.standard_errors(beta, rho, sigma2), rtol=1e-4)
    assert np.sign(result.rho) == np.sign(share)
    assert result.aic == pytest.approx(8 - 2 * log_likelihood, abs=1e-8)
    assert result.ols_aic == pytest.approx(6 - 2 * twin.profile(0)[0], abs=1e-8)
    trend = twin.design @ beta
    fitted = trend + rho * twin.weights @ (twin.y if kind == "lag" else twin.y - trend)
    if kind == "car":
        precision = twin.parts(rho)[1]
        fitted = twin.y - precision @ (twin.y - trend) / precision.diagonal()
    np.testing.assert_allclose(result.fitted.sort_index(), fitted, atol=1e-5)


@pytest.mark.parametrize("row_standardize", [False, True])
def test_bounds_of_a_directed_graph_without_dense_eigenvalues(row_standardize, monkeypatch):
    monkeypatch.setattr(determinant, "_DENSE_SIZE", 0)
    matrix = nearest_weights(100)
    matrix = matrix / matrix.sum(axis=1, keepdims=True) if row_standardize else matrix
    np.testing.assert_allclose(determinant._directed_bounds(sp.csr_array(matrix)), real_bounds(matrix), rtol=1e-7)


@pytest.mark.parametrize("matrix", [np.eye(5, k=1), np.roll(np.eye(5), 1, axis=1)], ids=["river", "odd cycle"])
def test_bounds_without_a_negative_eigenvalue(matrix):
    assert determinant._directed_bounds(sp.csr_array(matrix)) == pytest.approx((-1, 1))


def test_areas_without_rows_leave_the_graph():
    table = simulate(MATRICES["binary"], 0.5)
    graph = jc.Graph.from_sparse(np.pad(MATRICES["binary"], 1, constant_values=1) * (1 - np.eye(62)), ["a", *IDS, "z"])
    result = jc.spatial_regression("y ~ x", table.set_index("id"), graph)
    assert result.rho == pytest.approx(jc.spatial_regression("y ~ x", table, graph.subgraph(table.id)).rho)
    assert "for want of a row: 2" in repr(result)
    assert "without neighbours: '000', '059'" in repr(result)


def test_peak_at_a_bound_warns():
    matrix = MATRICES["binary"]
    table = simulate(matrix, 0).assign(y=np.linalg.eigh(matrix)[1][:, -1])
    with pytest.warns(jc.FitWarning, match="no clear peak"):
        jc.spatial_regression("y ~ x", table, jc.Graph.from_sparse(matrix, IDS))


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"kind": "error"}, "kind is 'error'"),
        ({}, {"id": "area"}, "id= names the column 'area'"),
        ({}, {"graph": None}, "no graph"),
        ({}, {"graph": jc.Graph.from_sparse(MATRICES["nearest"], IDS)}, "symmetrize"),
        ({}, {"graph": jc.Graph.from_sparse(np.zeros((SIZE, SIZE)), IDS)}, "No two"),
        ({"id": ["001", *IDS[1:]]}, {}, "repeats the areas '001'"),
        ({"id": ["zzz", *IDS[1:]]}, {}, "'zzz'"),
        ({"y": lambda table: table.y.where(table.id != "007")}, {}, "blank in row '007'"),
        ({"y": lambda table: 2 * table.x}, {}, "exactly"),
        ({"w": 0}, {"weights": "w"}, "'w' is not positive"),
    ],
)
def test_bad_input(changes, options, message):
    options = {"graph": jc.Graph.from_sparse(MATRICES["binary"], IDS), **options}
    with pytest.raises(jc.InputError, match=message):
        jc.spatial_regression("y ~ x", simulate(MATRICES["binary"], 0.5).assign(**changes), **options)


def test_polygons_with_ids_in_one_level_of_the_index():
    areas = jc.datasets.load("columbus")
    flat, nested = (jc.spatial_regression("CRIME ~ INC", each) for each in (areas, areas.set_index(["CP", "id"])))
    assert nested.rho == flat.rho


# spatialreg's reference pages: coefficients and rho, their standard errors, sigma2 and the log-likelihood.
PUBLISHED = {
    ("ny8", "sar"): (
        [-0.618193, 0.071014, 3.754200, -0.419890, 0.040487],
        [0.176784, 0.042051, 0.624722, 0.191329],
        [0.41388, -276.1069],
    ),
    ("ny8", "car"): (
        [-0.648362, 0.077899, 3.703830, -0.382789, 0.084123],
        [0.181129, 0.043692, 0.627185, 0.195564],
        [0.40758, -275.8283],
    ),
    ("columbus", "sar"): (
        [59.893220, -0.941312, -0.302250, 0.56179],
        [5.366162, 0.330569, 0.090476, 0.13387],
        [95.575, -183.3805],
    ),
    ("columbus", "lag"): (
        [45.079251, -1.031616, -0.265926, 0.43102],
        [7.177347, 0.305143, 0.088499, 0.11768],
        [95.494, -182.3904],
    ),
}


def columbus_of_1988():
    """The published fits use Anselin's list of neighbours, which differs from the polygons' in four pairs."""
    table = jc.datasets.load("columbus")
    graph = jc.Graph.from_geodataframe(table)
    pairs = {tuple(sorted(int(graph.ids[k]) for k in pair)) for pair in zip(*graph.edges()[:2], strict=True)}
    return table, pd.DataFrame(sorted(pairs ^ {(9, 25), (26, 29), (31, 39), (12, 18)}), columns=["source", "target"])


@pytest.mark.parametrize(("place", "kind"), PUBLISHED)
def test_reproduces_spatialreg(request, place, kind):
    if columbus := place == "columbus":
        table, edges = columbus_of_1988()
    else:
        folder = request.getfixturevalue("shared_data") / place
        table, edges = pd.read_csv(folder / "areas.csv"), pd.read_csv(folder / "edges.csv")
    formula = "CRIME ~ INC + HOVAL" if columbus else "Z ~ PEXPOSURE + PCTAGE65P + PCTOWNHOME"
    graph = jc.Graph.from_edges(edges.source, edges.target, ids=table.id)
    result = jc.spatial_regression(formula, table, graph, kind=kind, row_standardize=columbus)
    estimates, errors, fit = PUBLISHED[place, kind]
    np.testing.assert_allclose(result.summary().estimate, estimates, rtol=5e-5)
    np.testing.assert_allclose(result.summary().standard_error[: len(errors)], errors, rtol=5e-5)
    np.testing.assert_allclose([result.sigma2, result.log_likelihood], fit, rtol=5e-5)
    if kind == "car":
        assert (result.lr_statistic, result.lr_p_value) == pytest.approx((5.8009, 0.016018), rel=5e-5)
        # Its numerical Hessian prints 0.03085 or 0.03086, from one run to another.
        assert result.rho_standard_error == pytest.approx(0.03086, rel=1e-3)
