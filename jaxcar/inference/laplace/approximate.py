"""Find the mode of the hyperparameters, and integrate over them."""

from dataclasses import dataclass

import numpy as np

from jaxcar.inference.hyperparameters import dimension
from jaxcar.inference.laplace.grid import integrate_on_grid
from jaxcar.inference.laplace.importance import integrate_by_sampling
from jaxcar.inference.laplace.integral import Cloud, Integral
from jaxcar.inference.laplace.mode import Mode, find_mode
from jaxcar.inference.laplace.points import Evaluator, Problem
from jaxcar.inference.sites import initial_sites
from jaxcar.runtime.progress import progress_bar
from jaxcar.runtime.workers import Workers

_TOLERANCE = 0.02
GRID_ERROR = 0.05
"""A grid with a larger `Integral.error` has lost part of the posterior."""


@dataclass(frozen=True)
class Approximation:
    mode: Mode
    integral: Integral
    cloud: Cloud
    design: str
    """`mode`, `grid` or `importance`."""
    steps: int


def approximate(problem: Problem, workers: Workers[Problem], progress: bool) -> Approximation:
    model, count = problem[0], dimension(problem[0])
    with progress_bar(progress, "Laplace", "points") as bar:
        evaluate = Evaluator(workers, bar.update)
        mode = find_mode(evaluate, count, initial_sites(model.family))
        if not count:
            cloud = Cloud(np.zeros((1, 0)), np.ones(1), np.zeros(1, int))
            return Approximation(mode, Integral([mode.point], np.zeros(1)), cloud, "mode", evaluate.steps)

        budget, integral = _affordable_points(problem), None
        if count <= 2 or (count == 3 and budget >= 300):
            integral, cloud = integrate_on_grid(evaluate, mode, _TOLERANCE)
            if integral.error() < GRID_ERROR:
                return Approximation(mode, integral, cloud, "grid", evaluate.steps)
        integral, cloud = integrate_by_sampling(evaluate, mode, _TOLERANCE, budget, integral)
        return Approximation(mode, integral, cloud, "importance", evaluate.steps)


def _affordable_points(problem: Problem) -> int:
    """As many as take a few seconds. It is judged from sizes alone, so that neither machine nor labels matter."""
    model, layout = problem
    work = 1000 + len(model.family.response) + layout.nodes**1.15 * np.sqrt(len(layout.columns)) / 4
    return int(min(1.2e7 / work, 4000))
