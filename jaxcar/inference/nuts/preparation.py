"""From a model to the preconditioned sampler: the Laplace start-up, and then the interpolation, where it suits."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from jaxcar.inference.laplace.approximate import approximate
from jaxcar.inference.laplace.points import Problem
from jaxcar.inference.nuts.blocks import Blocks
from jaxcar.inference.nuts.chains import chain_groups
from jaxcar.inference.nuts.checkpoint import Checkpoint
from jaxcar.inference.nuts.preconditioned import preconditioned_sampler
from jaxcar.inference.nuts.preconditioner import Preconditioner, build_preconditioner
from jaxcar.inference.nuts.sampler import compile_for
from jaxcar.inference.nuts.snapshots import blank_target, interpolate, take_snapshot
from jaxcar.inference.nuts.target import Target
from jaxcar.inference.options import Options
from jaxcar.runtime.workers import Workers, float64_on


def prepare_target(
    problem: Problem, options: Options, iterations: int, blocks: Blocks, checkpoint: Checkpoint | None
) -> Target:
    """The shapes are known before the values, so the later programs compile while Laplace runs."""
    blank = Preconditioner.blank(problem[0])
    factored = Target.of(*problem, blank)
    interpolated, chains = blank_target(factored, iterations), len(chain_groups(options, blocks)[0])
    pool = ThreadPoolExecutor(2)

    def ahead(function: Callable[..., object], *arguments: Any) -> None:
        pool.submit(float64_on(options.devices[0])(function), *arguments)  # an error comes again in the real call

    try:
        ahead(compile_for, preconditioned_sampler(interpolated or factored), chains, blocks.capacity)
        if interpolated:
            ahead(take_snapshot, interpolated, blank.centre, np.zeros(interpolated.solver.plan.noise_size))
        preconditioner = checkpoint.take("preconditioner", blank) if checkpoint else None
        if preconditioner is None:
            workers = Workers(problem, options.devices)
            preconditioner = build_preconditioner(approximate(problem, workers, options.progress))
        if interpolated:
            interpolated = interpolate(
                dataclasses.replace(interpolated, preconditioner=preconditioner), options.devices
            )
    finally:
        pool.shutdown(wait=False)
    return interpolated or dataclasses.replace(factored, preconditioner=preconditioner)
