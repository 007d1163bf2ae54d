"""A model's Laplace approximation, kept after the fit for the work that is done only when asked for."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxcar.inference.laplace.approximate import Approximation, approximate
from jaxcar.inference.laplace.draws import joint_draws, report
from jaxcar.inference.laplace.integral import SAMPLE_SIZE
from jaxcar.inference.laplace.leave_out import Fold, leave_out_folds, leave_out_rows
from jaxcar.inference.laplace.points import Problem
from jaxcar.inference.laplace.trust import laplace_warnings
from jaxcar.inference.options import Options
from jaxcar.inference.posterior import Draws, LeftOut
from jaxcar.inference.solvers import choose_solver
from jaxcar.inference.solvers.padding import pad
from jaxcar.model.latent import LatentModel
from jaxcar.runtime.devices import choose_devices
from jaxcar.runtime.workers import Workers, float64_on


class Laplace:
    """Each part is worked out on first use. It can be pickled, and then runs on the default device where it arrives."""

    def __init__(self, model: LatentModel, options: Options) -> None:
        self.model, self.options = model, options

    @property
    def _devices(self) -> tuple[jax.Device, ...]:
        return self.options.devices or choose_devices(None)

    @cached_property
    def problem(self) -> Problem:
        with float64_on(self._devices[0]):
            problem = pad(self.model, choose_solver(self.model, self.options.solver))
        # Points that were pickled on a CPU have its padding, which an accelerator lacks.
        if "approximation" in vars(self) and self.approximation.mode.point.sites.shape[1] != problem[0].rows:
            del self.approximation
            vars(self).pop("hyperparameters", None)
        return problem

    @cached_property
    def workers(self) -> Workers[Problem]:
        return Workers(self.problem, self._devices)

    @cached_property
    def approximation(self) -> Approximation:
        with float64_on(self._devices[0]):
            return approximate(self.problem, self.workers, self.options.progress)

    @cached_property
    def hyperparameters(self) -> np.ndarray:
        """Those that a fit reports, for each theta of the approximation's sample."""
        thetas = self.approximation.sample.thetas
        if not thetas.size:
            return thetas
        # One length, and so one program, serves every fit.
        blocks = np.resize(thetas, (-(-len(thetas) // SAMPLE_SIZE), SAMPLE_SIZE, thetas.shape[1]))
        values = self.workers.run(lambda problem: np.concatenate([report(problem[0], block) for block in blocks]))
        return values[: len(thetas)]

    def draws(self) -> Draws:
        return self._draws

    @cached_property
    def _draws(self) -> Draws:
        shape, seed = (self.options.chains, self.options.draws), self.options.seed
        return joint_draws(
            self.model, self.problem, self.workers, self.approximation, self.hyperparameters, shape, seed
        )

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        with float64_on(self._devices[0]):
            return laplace_warnings(self.problem[0], self.approximation)

    @cached_property
    def left_out(self) -> LeftOut:
        """Each row on its own."""
        with float64_on(self._devices[0]):
            scores = leave_out_rows(self.problem, self.workers, self.approximation.integral)
        return dataclasses.replace(scores, warnings=self.warnings)

    def leave_out(self, folds: Sequence[Fold], pooled: bool) -> LeftOut:
        integral, progress = self.approximation.integral, self.options.progress
        with float64_on(self._devices[0]):
            scores = leave_out_folds(self.problem, self.workers, integral, folds, pooled, progress)
        return dataclasses.replace(scores, warnings=self.warnings)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name not in ("problem", "workers")}
        return state | {"options": dataclasses.replace(self.options, devices=())}
