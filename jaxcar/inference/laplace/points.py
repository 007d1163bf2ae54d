"""The approximation at one value of theta: steps repeated until the sites settle.

A CPU settles a point on each core, and moves its sites in NumPy. An accelerator settles a batch of points in one
program, and only a flag comes back to the host between steps.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcar.inference.batches import batch_width, over_batch, working_bytes
from jaxcar.inference.laplace.step import Step, Workspace, step
from jaxcar.inference.sites import initial_sites
from jaxcar.inference.solvers import Solver
from jaxcar.model.latent import LatentModel
from jaxcar.runtime import hosts
from jaxcar.runtime.backend import accelerator_layout, default_device
from jaxcar.runtime.programs import Program
from jaxcar.runtime.workers import Workers

Problem = tuple[LatentModel, Solver]
Thetas = Sequence[np.ndarray] | np.ndarray
Start = Callable[[int], np.ndarray]
"""Gives the first sites for each position among some thetas."""

_MAX_STEPS = 80
_WIDEST_BATCH = 32


@dataclass(frozen=True)
class Point:
    theta: Annotated[np.ndarray, "theta"]
    log_density: float
    """Minus infinity where the approximation broke down."""
    gradient: Annotated[np.ndarray, "theta"]
    sites: Annotated[np.ndarray, "3 rows"]
    cumulants: dict[str, Annotated[np.ndarray, "3 ..."]]
    hyperparameters: Annotated[np.ndarray, "reported"]
    settled: bool
    steps: int
    errors: Annotated[np.ndarray, "1+theta"]
    """As in `Step`."""


class Search(NamedTuple):
    """A point on its way to settling, in NumPy or on a device."""

    sites: Any
    previous: Any
    """The last sites that gave a finite step."""
    damping: Any = np.float64(1)
    mismatch: Any = np.float64(np.inf)
    """At `previous`. Infinite until a step has been finite."""
    steps: Any = np.int64(0)
    done: Any = np.False_


def _advance(
    xp: ModuleType, search: Search, mismatch: Any, proposed: Any, tolerance: Any, afresh: Callable[[], Any]
) -> Search:
    """The rule of settling. `xp` is NumPy or JAX's. A point that is done keeps its sites, and so its last step."""

    def branch(test: Any, yes: Callable[[], Search], no: Callable[[], Search]) -> Search:
        if xp is np:
            return yes() if test else no()
        # With `lax.cond`, a GPU would wait for the host to choose.
        return jax.tree.map(lambda one, other: jnp.where(test, one, other), yes(), no())

    search = search._replace(steps=search.steps + ~search.done)
    sites, previous, damping, last_mismatch, steps, done = search
    finite = xp.isfinite(mismatch) & xp.isfinite(proposed).all()
    hopeless = ~finite & xp.isinf(last_mismatch) & (steps > 1)

    def go_on() -> Search:
        # Rows that move together can overshoot together. Turning back is the sign of that; a long march is not.
        turned_back = ((proposed[0] - sites[0]) @ (sites[0] - previous[0]) < 0) & (mismatch > last_mismatch / 2)
        share = xp.where(turned_back, xp.maximum(damping / 2, 0.1), xp.minimum(1.25 * damping, 1.0))
        return Search(sites + share * (proposed - sites), sites, share, mismatch, steps, done)

    def go_back() -> Search:
        return branch(
            steps == 1,  # a guess from another point can be worse than none
            lambda: search._replace(sites=afresh()),
            lambda: search._replace(sites=(sites + previous) / 2, damping=damping / 2),
        )

    stop = done | (mismatch < tolerance) | hopeless | (steps >= _MAX_STEPS)
    return branch(stop, lambda: search._replace(done=stop), lambda: branch(finite, go_on, go_back))


def _point(theta: np.ndarray, result: Any, steps: Any, tolerance: float) -> Point:
    """From the last step, in NumPy."""
    finite = np.isfinite(result.log_density) and np.isfinite(result.gradient).all() and np.isfinite(result.mismatch)
    return Point(
        theta=theta,
        log_density=float(result.log_density) if finite else -np.inf,
        gradient=result.gradient,
        sites=result.sites,
        cumulants=result.cumulants,
        hyperparameters=result.hyperparameters,
        settled=bool(result.mismatch < tolerance),
        steps=int(steps),
        errors=result.errors,
    )


def _afresh(problem: Problem) -> np.ndarray:
    return initial_sites(jax.device_get(problem[0].family))


def settle(
    problem: Problem, theta: np.ndarray, sites: np.ndarray, tolerance: float, workspace: Workspace
) -> tuple[Point, Workspace]:
    """One point, on a CPU."""
    search = Search(sites, sites)
    while not search.done:
        result = step(*problem, theta, search.sites, np.float64(tolerance), workspace)
        mismatch, proposed, workspace = float(result.mismatch), np.asarray(result.sites), result.workspace
        search = _advance(np, search, mismatch, proposed, tolerance, lambda: _afresh(problem))
    return _point(theta, jax.tree.map(np.asarray, result._replace(workspace=())), search.steps, tolerance), workspace


@Program
def step_batch(
    model: LatentModel, solver: Solver, thetas: Array, searches: Search, tolerance: Array, afresh: Array
) -> tuple[Step, Search, Array]:
    """A step for each point, where it goes next, and whether all are done."""

    def one(theta: Array, search: Search) -> tuple[Step, Search]:
        result = step(model, solver, theta, search.sites, tolerance, ())._replace(workspace=())
        return result, _advance(jnp, search, result.mismatch, result.sites, tolerance, lambda: afresh)

    results, searches = over_batch(one, thetas, searches)
    return results, searches, searches.done.all()


def start_batch(sites: Sequence[np.ndarray]) -> Search:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(Search(each, each) for each in sites))


def settle_batch(problem: Problem, thetas: Thetas, sites: Sequence[np.ndarray], tolerance: float) -> list[Point]:
    """Several points at once, on an accelerator."""
    given = np.array(thetas), start_batch(sites), np.float64(tolerance), _afresh(problem)
    (at, searches, enough, afresh), done = jax.device_put(given), False
    while not done:
        results, searches, flag = step_batch(*problem, at, searches, enough, afresh)
        done = jax.device_get(flag)
    results, steps = jax.device_get((results, searches.steps))
    # Copies, so that a point that is kept does not hold its whole batch.
    own = (jax.tree.map(lambda each, k=k: np.array(each[k]), results) for k in range(len(thetas)))
    return [_point(*each, tolerance) for each in zip(thetas, own, steps, strict=True)]


def _width(problem: Problem) -> int:
    return min(batch_width(working_bytes(*problem)), _WIDEST_BATCH)


def _batches(count: int, width: int) -> list[list[int]]:
    """Positions. The last is repeated to fill its batch, so that two programs serve: for one point, and for many."""
    width = width if count > 1 else 1
    return np.arange(count + -count % width).clip(max=count - 1).reshape(-1, width).tolist()


def _settle_at(problem: Problem, batch: list[int], thetas: Thetas, start: Start, tolerance: float) -> list[Point]:
    sites = {position: start(position) for position in set(batch)}
    return settle_batch(problem, [thetas[k] for k in batch], [sites[k] for k in batch], tolerance)


def settle_each(problem: Problem, thetas: Thetas, start: Start, tolerance: float) -> Iterator[Point]:
    """In this thread, on the default device."""
    if accelerator_layout():
        for batch in _batches(len(thetas), _width(problem)):
            yield from _settle_at(problem, batch, thetas, start, tolerance)[: len(set(batch))]
        return
    workspace = problem[1].workspace()
    for position, theta in enumerate(thetas):
        point, workspace = settle(problem, theta, start(position), tolerance, workspace)
        yield point


class Evaluator:
    """Settles many points at once, and counts the work."""

    def __init__(self, workers: Workers[Problem], advance: Callable[[int], object]) -> None:
        self.workers, self.advance = workers, advance
        self.steps = self.breakdowns = 0
        self._workspaces: dict[jax.Device, list[Workspace]] = defaultdict(list)
        # Hosts must cut the same batches.
        self._width = workers.run(lambda problem: min(hosts.gather(_width(problem))) if accelerator_layout() else None)

    def __call__(self, thetas: Thetas, start: Start, tolerance: float) -> list[Point]:
        def alone(problem: Problem, position: int) -> Point:
            spare = self._workspaces[default_device()]
            try:
                workspace = spare.pop()
            except IndexError:
                workspace = problem[1].workspace()
            point, workspace = settle(problem, thetas[position], start(position), tolerance, workspace)
            spare.append(workspace)
            self.advance(1)
            return point

        def together(problem: Problem, batch: list[int]) -> list[Point]:
            points = _settle_at(problem, batch, thetas, start, tolerance)
            self.advance(len(set(batch)))
            return points

        if self._width is None:
            points = self.workers.map_over_hosts(alone, range(len(thetas)))
        else:
            batches = self.workers.map_over_hosts(together, _batches(len(thetas), self._width))
            points = [point for batch in batches for point in batch][: len(thetas)]
        self.steps += sum(point.steps for point in points)
        self.breakdowns += sum(point.log_density == -np.inf for point in points)
        return points

    def one(self, theta: np.ndarray, sites: np.ndarray, tolerance: float) -> Point:
        return self([theta], lambda _: sites, tolerance)[0]
