"""How many programs are compiled by a second fit, of new counts on the same graph. The variant is the method."""

from collections.abc import Iterator

import numpy as np

import jaxcar as jc
from benchmarks import maps
from benchmarks.contenders.common import Stopwatch
from benchmarks.task import Record, Task


def run(task: Task) -> Iterator[Record]:
    areas, graph = maps.load(task)
    count, _ = maps.columns(task)
    arguments = maps.model(task) | {"method": task.variant, "device": task.device, "progress": False}
    arguments |= {"chains": task.chains, "draws": task.draws, "warmup": task.warmup}
    for seed in range(task.seeds + 1):
        table = areas.assign(**{count: np.random.default_rng(seed).poisson(areas[count] + 0.5)})
        with Stopwatch() as watch:
            jc.fit(data=table, graph=graph, seed=seed, **arguments).summary()
        if seed:
            yield {"seed": seed, "seconds": watch.seconds, "compilations": watch.compilations}
        elif watch.compilations:
            yield {"compile_seconds": watch.compile_seconds, "first_compilations": watch.compilations}
        else:
            raise RuntimeError("The first fit showed no compilation, so the count cannot be trusted.")
