"""Find the mode of the hyperparameters, and integrate over them."""

from dataclasses import dataclass

import numpy as np

from jaxcar.errors import Option
from jaxcar.inference.hyperparameters import dimension
from jaxcar.inference.laplace.grid import integrate_on_grid
from jaxcar.inference.laplace.importance import integrate_by_sampling
from jaxcar.inference.laplace.integral import Integral, WeightedSample
from jaxcar.inference.laplace.mode import Mode, find_mode
from jaxcar.inference.laplace.points import Evaluator, Point, Problem
from jaxcar.inference.laplace.search import LOOSE_TOLERANCE, approach_mode
from jaxcar.inference.laplace.sequential import integrate_surrogate
from jaxcar.inference.sites import initial_sites
from jaxcar.inference.storage import values_per_draw
from jaxcar.model.latent import LatentModel
from jaxcar.runtime.memory import require_memory
from jaxcar.runtime.progress import progress_bar
from jaxcar.runtime.workers import Workers

_TOLERANCE = 0.02
_GRID_ERROR = 0.05
"""A grid with a larger `Integral.error` has lost part of the posterior."""
_SURROGATE_ERROR = 0.15
"""In sds. With more, the surrogate gives way to another design if there is time for one, or else the fit warns."""
_SURROGATE_DIMENSIONS = 24
"""The surrogate's own cost grows as the sixth power of the dimension."""
_SOLVER_SD_ERROR, _SOLVER_SHIFT = 0.03, 0.25
_AFFORDABLE_WORK = 1.2e7
"""A few seconds' worth. Costs are judged from sizes alone, so that neither machine nor labels matter."""
_POINTS_WANTED = 0, 100, 400, 700, 1600, 4000
"""By a grid or importance sampling, for each number of hyperparameters up to five or more."""
_PLENTY_OF_POINTS = 3000
"""Where more are affordable, the surrogate would save no time."""
_TIGHT = 0.15
"""With a smaller `Integral.spread` in the average row, a dozen points give the rows' 95% limits to about 0.01 sd."""
_LOOSE = 0.6
"""With a larger one, they can be out by an sd."""
_INSEPARABLE = "The weights of the rows are too far from separable, as when many large counts are missing: "
SOLVER_FAILED = _INSEPARABLE + "the solver's iterations may not have converged. Use " + Option("solver", "direct") + "."


@dataclass(frozen=True)
class Approximation:
    mode: Mode
    integral: Integral
    sample: WeightedSample
    design: str
    """`mode`, `grid`, `importance` or `surrogate`."""
    steps: int
    breakdowns: int
    """Points of the integration that could not be evaluated."""
    error: float = 0.0
    """The surrogate's estimate of its error in the hyperparameters' means and 95% limits, in sds."""
    spread: float = 0.0
    """For the surrogate, `Integral.spread` in the average row."""

    @property
    def effective_size(self) -> float:
        """How many independent draws `sample` is worth."""
        return self.integral.effective_size if self.design == "importance" else 4000.0

    @property
    def warnings(self) -> list[str]:
        """Why the integration cannot be trusted."""
        integral, found = self.integral, []
        if not self.mode.found:
            found.append("The search for the hyperparameters' mode did not converge.")
        if (unsettled := integral.weights @ [not point.settled for point in integral.points]) > 0.01:
            found.append(f"The Laplace approximation did not converge over {unsettled:.0%} of the posterior.")
        if self.breakdowns > 0.02 * len(integral.points):
            found.append(f"The Laplace approximation broke down at {self.breakdowns} integration points.")
        irregular = "The hyperparameters' posterior is too irregular to integrate over"
        if self.effective_size < min(100, len(integral.points) / 4):
            found.append(f"{irregular}: {len(integral.points)} points are worth only {self.effective_size:.0f}.")
        if not self.error < _SURROGATE_ERROR:
            found.append(f"{irregular} with few points: their means and limits may be out by {self.error:.1f} sd.")
        if self.spread > _LOOSE:
            found.append(
                "The data say so little about a scale, which may be near zero, that few points cannot give the tails "
                "of the areas' estimates: their 95% limits may be out by 1 sd."
            )
        return found

    @property
    def solver_errors(self) -> tuple[float, float]:
        return _solver_errors(self.mode)

    @property
    def solver_warnings(self) -> list[str]:
        if _is_accurate(self.mode):
            return []
        sd_error, shift = self.solver_errors
        if np.isinf(sd_error):
            return [SOLVER_FAILED]
        sizes = f"standard deviations may be out by {sd_error:.0%}, and hyperparameters by {shift:.1f} sd. Use "
        return [_INSEPARABLE + sizes + Option("solver", "direct") + " or " + Option("method", "nuts") + "."]


def _solver_errors(mode: Mode) -> tuple[float, float]:
    """The solver's relative error in the sd of eta, and the largest shift of a hyperparameter by it, in sds."""
    errors, root = mode.point.errors, mode.root
    shifts = root @ (errors[1:] @ root) / np.linalg.norm(root, axis=1)
    return float(errors[0]), float(np.abs(shifts).max(initial=0))


def _is_accurate(mode: Mode) -> bool:
    sd_error, shift = _solver_errors(mode)
    return sd_error <= _SOLVER_SD_ERROR and shift <= _SOLVER_SHIFT


def approximate(problem: Problem, workers: Workers[Problem], progress: bool) -> Approximation:
    model, count = problem[0], dimension(problem[0])
    budget, costly = _affordable_points(problem), _is_costly(problem)
    require_memory(
        (8 + 5 * count if costly else max(30 * count, 1)) * 24 * (len(model.family.response) + values_per_draw(model)),
        f"Integrating over {count} hyperparameters with this many rows and areas",
        "Add up rows that share their area and covariates, or use fewer terms.",
    )
    with progress_bar(progress, "Laplace", "points") as advance:
        evaluate, sites = Evaluator(workers, advance), initial_sites(model.family)

        tolerance = LOOSE_TOLERANCE if costly else _TOLERANCE

        def by_surrogate(mode: Mode, known: list[Point], points: int) -> Approximation:
            evaluate.breakdowns = 0
            integral, sample, error = integrate_surrogate(evaluate, mode, known, points, tolerance)
            spread = float(integral.spread("eta")[np.asarray(model.family.observed)].mean())
            steps, breakdowns = evaluate.steps, evaluate.breakdowns
            return Approximation(mode, integral, sample, "surrogate", steps, breakdowns, error, spread)

        if costly or (count and _suits_surrogate(model) and budget < _PLENTY_OF_POINTS):
            # A costly fit has no other design to fall back on, so it takes more points while they are cheap.
            anyway = budget // 20 if costly else 3 * count
            result = by_surrogate(*approach_mode(evaluate, count, sites, tolerance), anyway)
            enough = not result.warnings and (costly or result.spread < _TIGHT)
            if enough or budget < 50 * count or result.solver_warnings:
                return result
        mode = find_mode(evaluate, count, sites)
        if count and _suits_surrogate(model) and not _is_accurate(mode):  # more points would not mend the solver
            return by_surrogate(mode, [mode.point], 0)
        evaluate.breakdowns = 0
        design, integral, sample = _integrate(problem, evaluate, mode)
    return Approximation(mode, integral, sample, design, evaluate.steps, evaluate.breakdowns)


def _is_costly(problem: Problem) -> bool:
    """Whether a grid or importance sampling would need more points than there is time for."""
    return _suits_surrogate(problem[0]) and _affordable_points(problem) < _POINTS_WANTED[min(dimension(problem[0]), 5)]


def _suits_surrogate(model: LatentModel) -> bool:
    # The draws of a coefficient that is part of theta would take only the few points' values.
    return not model.coefficients.hyperparameters and dimension(model) <= _SURROGATE_DIMENSIONS


def _integrate(problem: Problem, evaluate: Evaluator, mode: Mode) -> tuple[str, Integral, WeightedSample]:
    count, budget, grid = len(mode.root), _affordable_points(problem), None
    if not count:
        return (
            "mode",
            Integral([mode.point], np.zeros(1)),
            WeightedSample(np.zeros((1, 0)), np.ones(1), np.zeros(1, int)),
        )
    # The draws of a coefficient that is part of theta would take only a grid's few values.
    if not problem[0].coefficients.hyperparameters and (count <= 2 or (count == 3 and budget >= 300)):
        grid, sample = integrate_on_grid(evaluate, mode, _TOLERANCE)
        if grid.error() < _GRID_ERROR:
            return "grid", grid, sample
    return "importance", *integrate_by_sampling(evaluate, mode, _TOLERANCE, budget, grid)


def _affordable_points(problem: Problem) -> int:
    return int(min(_AFFORDABLE_WORK / problem[1].work, 4000))
