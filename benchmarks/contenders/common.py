"""The clocks and summaries that contenders share."""

import time
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import numpy as np

from benchmarks.task import Record


class Stopwatch:
    """Wall time, and the part of it in which JAX was tracing, lowering or compiling on any thread."""

    def __enter__(self) -> Self:
        self.compilations = 0
        self._spans: list[tuple[float, float]] = []
        jax.monitoring.register_event_time_span_listener(self._hear)
        self._began = time.perf_counter()
        return self

    def _hear(self, event: str, start_time: float, end_time: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            self._spans.append((start_time, end_time))
            self.compilations += event.endswith("backend_compile_duration")

    def __exit__(self, *_: object) -> None:
        self.seconds = time.perf_counter() - self._began
        jax.monitoring.unregister_event_time_span_listener(self._hear)
        self.compile_seconds = reached = 0.0
        for start, end in sorted(self._spans):
            self.compile_seconds += max(end - max(start, reached), 0)
            reached = max(reached, end)


def chain_summary(draws: np.ndarray, names: Sequence[str]) -> Record:
    """For draws of shape (chain, draw, parameter), by the same code for every sampler."""
    from jaxcar.inference.diagnostics import convergence

    figures = convergence(draws)
    effective = np.nan_to_num(figures["ess_bulk"])
    by_name = {"mean": draws.mean((0, 1)), "sd": draws.std((0, 1)), "ess_bulk": effective}
    return {
        "chains": draws.shape[0],
        "draws": draws.shape[1],
        "ess": effective.min(),
        "r_hat": np.nan_to_num(figures["r_hat"], nan=np.inf, posinf=np.inf).max(),
    } | {key: dict(zip(names, values.tolist(), strict=True)) for key, values in by_name.items()}


def fit_summary(fit: Any) -> Record:
    table = fit.summary()
    if "r_hat" in table:
        return chain_summary(np.stack([fit.draws(name) for name in table.index], 2), list(table.index))
    return {"mean": table["mean"].to_dict(), "sd": table["sd"].to_dict()}


def seconds_per_call(function: Callable[[Any], Any], inputs: Sequence[Any], duration: float = 0.7) -> float:
    """The median time of a compiled function, over passes through the inputs that last about `duration` in all."""
    times: list[float] = []
    while sum(times) < duration:
        for each in inputs:
            began = time.perf_counter()
            jax.block_until_ready(function(each))
            times.append(time.perf_counter() - began)
    return float(np.median(times))
