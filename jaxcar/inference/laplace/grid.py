"""Integration over a few hyperparameters, on a lattice that grows from the mode to wherever the mass is.

It is the grid strategy of Rue, Martino and Chopin (2009), with gradients to steer the growth and to interpolate.
"""

import itertools

import numpy as np
from scipy.special import softmax

from jaxcar.inference.laplace.integral import SAMPLE_SIZE, Integral, WeightedSample, even_sequence
from jaxcar.inference.laplace.mode import Mode
from jaxcar.inference.laplace.points import Evaluator, Point

Node = tuple[int, ...]

_MAX_POINTS = 2500
_COARSE = 1.3
"""The trapezoid rule is exact to four digits for a Gaussian sampled every 1.4 standard deviations."""
_LONGEST_STEP = 0.7
"""In theta, where the priors alone bend on a scale of one."""


def integrate_on_grid(evaluate: Evaluator, mode: Mode, tolerance: float) -> tuple[Integral, WeightedSample]:
    dimension = len(mode.root)
    if dimension > 1 and mode.departure < 0.06:
        return _grow(evaluate, mode, _COARSE, tolerance)
    return _grow(evaluate, mode, 0.75 if dimension < 3 else 1.15, tolerance)


def _grow(evaluate: Evaluator, mode: Mode, spacing: float, tolerance: float) -> tuple[Integral, WeightedSample]:
    """The spacing is in standard deviations."""
    dimension = len(mode.root)
    axes = mode.root * spacing
    axes *= np.minimum(1, _LONGEST_STEP / np.linalg.norm(axes, axis=0))
    depth = 6.5 + dimension / 2
    curvature = axes.T @ np.linalg.solve(mode.root @ mode.root.T, axes)
    moves = np.array([move for move in itertools.product((-1, 0, 1), repeat=dimension) if any(move)])
    # Half the curvature at the mode allows for a tail that flattens.
    bends, lengths = ((moves @ curvature) * moves).sum(1) / 4, np.abs(moves).sum(1)

    points: dict[Node, Point] = {(0,) * dimension: mode.point}
    frontier = list(points)
    while frontier and len(points) < _MAX_POINTS:
        floor = max(point.log_density for point in points.values()) - depth
        candidates: dict[Node, tuple[float, Point]] = {}
        for node in frontier:
            point = points[node]
            hopeful = point.log_density + moves @ (point.gradient @ axes) - bends > floor
            nearnesses = (point.log_density - depth * lengths[hopeful]).tolist()
            for target, nearness in zip(map(tuple, (node + moves[hopeful]).tolist()), nearnesses, strict=True):
                if target not in points and nearness > candidates.get(target, (-np.inf,))[0]:
                    candidates[target] = nearness, point
        frontier, origins = list(candidates), [origin for _, origin in candidates.values()]
        thetas = mode.point.theta + np.reshape(frontier, (-1, dimension)) @ axes.T
        found = evaluate(thetas, lambda k: mode.predict(origins[k], thetas[k]), tolerance)  # noqa: B023
        points.update(zip(frontier, found, strict=True))
        frontier = [node for node in frontier if points[node].log_density > floor - depth]

    points = {node: point for node, point in points.items() if np.isfinite(point.log_density)}
    integral = Integral(list(points.values()), np.full(len(points), np.linalg.slogdet(axes)[1]))
    return integral, _interpolate(integral, np.array(list(points)), axes)


def _interpolate(integral: Integral, nodes: np.ndarray, axes: np.ndarray) -> WeightedSample:
    """Fill each point's cell evenly, and blend the log density from the lattice points around.

    Going only half way along each corner's gradient makes the blend exact for a Gaussian.
    """
    dimension = len(axes)
    values = np.array([point.log_density for point in integral.points])
    gradients = np.array([point.gradient for point in integral.points]) @ axes
    shares = np.sqrt(integral.weights)
    counts = np.ceil(SAMPLE_SIZE * shares / shares.sum()).astype(int)
    parents = np.repeat(np.arange(len(nodes)), counts)
    offsets = even_sequence(len(parents), dimension) - 0.5

    origin = nodes.min(0) - 1
    lookup = np.full(nodes.max(0) - origin + 2, -1)
    lookup[tuple((nodes - origin).T)] = np.arange(len(nodes))
    blend, mass = np.zeros((2, len(parents)))
    for corner in itertools.product((0, 1), repeat=dimension):
        move = np.where(offsets < 0, -1, 1) * corner
        other = lookup[tuple((nodes[parents] + move - origin).T)]
        share = np.prod(1 - np.abs(offsets - move), 1) * (other >= 0)
        blend += share * (values[other] + (gradients[other] * (offsets - move)).sum(1) / 2)
        mass += share
    # Beside a cliff the blend can overshoot, but never by more than the slope at the nearest point allows.
    ceiling = values[parents] + (gradients[parents] * offsets).sum(1) + 0.25
    weights = softmax(np.minimum(np.minimum(blend / mass, ceiling), values.max() + 0.5) - np.log(counts[parents]))
    return WeightedSample(integral.thetas[parents] + offsets @ axes.T, weights, parents)
