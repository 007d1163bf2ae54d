"""Graphs, and dense twins of the distributions written from their textbook definitions."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay, KDTree

from jaxcar import Graph


def from_dense(weights):
    return Graph.from_sparse(sp.csr_array(weights))


def g6():
    return Graph.from_edges(list("aabd"), list("bcce"), ids=list("abcdef"))


def path(size):
    return Graph.from_edges(np.arange(size - 1), np.arange(1, size), ids=np.arange(size))


def lattice(side):
    line, identity = path(side).to_sparse(), sp.eye_array(side)
    return Graph.from_sparse(sp.kron(line, identity) + sp.kron(identity, line))


def planar_weights(size, seed=0):
    corners = Delaunay(np.random.default_rng(seed).random((size, 2))).simplices
    weights = np.zeros((size, size))
    weights[corners, np.roll(corners, 1, 1)] = 1
    return np.maximum(weights, weights.T)


def archipelago(mainland=6, seed=0):
    """A mainland, a path, a pair and two islands, with unequal weights and the areas shuffled."""
    rng = np.random.default_rng(seed)
    parts = [planar_weights(mainland, seed), path(3).to_sparse(), path(2).to_sparse(), np.zeros((2, 2))]
    weights = sp.block_diag([sp.csr_array(part) for part in parts]).toarray()
    weights = np.triu(weights * rng.uniform(0.3, 3, weights.shape))
    order = rng.permutation(len(weights))
    return from_dense((weights + weights.T)[order][:, order])


def nearest(size, neighbours=3, seed=0):
    """Asymmetric, with one area that names no neighbour and one island."""
    rng = np.random.default_rng(seed)
    points = rng.random((size - 1, 2))
    weights = np.zeros((size, size))
    weights[np.arange(size - 1)[:, None], KDTree(points).query(points, neighbours + 1)[1][:, 1:]] = 1
    weights[0] = 0
    return from_dense(weights * rng.uniform(0.5, 2, weights.shape))


def laplacian(graph):
    weights = graph.to_sparse().toarray()
    return np.diag(weights.sum(1)) - weights


def icar(graph, scale=True):
    matrix, covariance = laplacian(graph), np.eye(graph.n)
    count, labels = connected_components(graph.to_sparse())
    for block in (np.ix_(labels == label, labels == label) for label in range(count)):
        if block[0].size > 1:
            inverse = np.linalg.pinv(matrix[block], rtol=1e-12, hermitian=True)
            covariance[block] = inverse / (generalised_variance(inverse) if scale else 1)
    return covariance


def generalised_variance(covariance):
    return np.exp(np.log(covariance.diagonal()).mean())


def car_matrix(graph, rho):
    weights = graph.to_sparse().toarray()
    return np.diag(np.where(weights.any(1), weights.sum(1), 1)) - rho * weights


def leroux_matrix(graph, rho):
    return rho * laplacian(graph) + (1 - rho) * np.eye(graph.n)


def standardised(graph):
    weights = graph.to_sparse().toarray()
    return weights / np.where(weights.any(1), weights.sum(1), 1)[:, None]


def sar_matrix(graph, rho):
    root = np.eye(graph.n) - rho * standardised(graph)
    return root.T @ root


def log_density(covariance, value):
    """Of a normal that may be singular, in an orthonormal basis of its range."""
    variances, axes = np.linalg.eigh(covariance)
    kept = variances > 1e-11 * variances.max()
    return -((np.ravel(value) @ axes[:, kept]) ** 2 / variances[kept] + np.log(2 * np.pi * variances[kept])).sum() / 2


def draw(covariance, seed=0):
    return covariance @ np.random.default_rng(seed).normal(size=len(covariance)) / covariance.max() ** 0.5


def assert_covariance(draws, covariance):
    """Every second moment lies within five Monte Carlo standard errors."""
    draws = np.asarray(draws, float).reshape(len(draws), -1)
    error = np.sqrt((covariance**2 + np.outer(covariance.diagonal(), covariance.diagonal())) / len(draws))
    assert np.abs((draws.T @ draws / len(draws) - covariance) / error).max() < 5
