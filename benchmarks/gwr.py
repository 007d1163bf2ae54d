"""Time jaxcar's GWR beside mgwr, and measure its memory on a large map.

    python benchmarks/gwr.py [--sites 5000] [--memory-sites 20000] [--family gaussian]

Needs mgwr. Each fit runs in a fresh process, with no compile cache: an adaptive bisquare kernel, the
bandwidth by AICc, then estimates and standard errors. Times include compilation, but not imports.
"""

import argparse
import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

COVARIATES = ["a", "b", "c"]


class Run(NamedTuple):
    seconds: float
    bandwidth: float
    aicc: float
    params: np.ndarray
    peak_gb: float


def simulate(sites: int, family: str, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    east, north = rng.uniform(size=(2, sites))
    a, b, c = rng.normal(size=(3, sites))
    signal = 0.3 * (east + np.sin(6 * north) * a + np.cos(5 * east) * north * b + 0.5 * c)
    exposure = rng.uniform(5, 20, sites)
    y = rng.poisson(exposure * np.exp(signal)) if family == "poisson" else rng.normal(signal, 0.3)
    return pd.DataFrame({"X": 1e5 * east, "Y": 1e5 * north, "a": a, "b": b, "c": c, "E": exposure, "y": y})


def peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def run_jaxcar(table: pd.DataFrame, family: str, bandwidth: float | None = None) -> Run:
    import jax

    from jaxcar import gwr

    jax.config.update("jax_enable_compilation_cache", False)
    start = time.perf_counter()
    exposure = "E" if family == "poisson" else None
    fit = gwr(f"y ~ {' + '.join(COVARIATES)}", table, family=family, exposure=exposure, bandwidth=bandwidth)
    return Run(time.perf_counter() - start, fit.bandwidth, fit.aicc, fit.params.to_numpy(), peak_gb())


def run_mgwr(table: pd.DataFrame, family: str, jobs: int) -> Run:
    from joblib.externals.loky import get_reusable_executor
    from mgwr.gwr import GWR
    from mgwr.sel_bw import Sel_BW
    from spglm.family import Poisson
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)  # threads slow its many tiny solves; it uses the cores through processes instead
    arrays = table[["X", "Y"]].to_numpy(), table[["y"]].to_numpy(float), table[COVARIATES].to_numpy()
    options = {"family": Poisson(), "offset": table[["E"]].to_numpy()} if family == "poisson" else {}
    start = time.perf_counter()
    bandwidth = Sel_BW(*arrays, n_jobs=jobs, **options).search()
    # Its Poisson fits stop once any one coefficient settles, which is too early at the default tolerance.
    fit = GWR(*arrays, bandwidth, n_jobs=jobs, **options).fit(tol=1e-10)
    aicc, _ = fit.aicc, fit.bse
    seconds = time.perf_counter() - start
    get_reusable_executor().shutdown()
    return Run(seconds, bandwidth, aicc, fit.params, peak_gb())


def fresh(function: Callable[..., Run], *arguments: Any) -> Run:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sites", type=int, default=5000)
    parser.add_argument("--memory-sites", type=int, default=20000)
    parser.add_argument("--family", choices=["gaussian", "poisson"], default="gaussian")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    family = options.family

    runs: dict[str, list[Run]] = {"jaxcar": [], "mgwr, one process": [], "mgwr, a process per core": []}
    largest = 0.0
    for seed in range(options.seeds):
        table = simulate(options.sites, family, seed)
        ours, serial, parallel = fresh(run_jaxcar, table, family), *(fresh(run_mgwr, table, family, n) for n in (1, -1))
        same = fresh(run_jaxcar, table, family, serial.bandwidth)
        largest = max(largest, np.abs(same.params - serial.params).max())
        if not (largest < 1e-4 and abs(same.aicc - serial.aicc) < 0.01):
            sys.exit(f"The fits disagree: estimates by {largest:.2g}, AICc {same.aicc} against {serial.aicc}.")
        for history, run in zip(runs.values(), (ours, serial, parallel), strict=True):
            history.append(run)

    print(f"GWR, {family}, {options.sites:,} sites, {os.cpu_count()} cores; median time of {options.seeds} seeds\n")
    print("| program | seconds | over jaxcar | bandwidths | AICc |\n|---|---|---|---|---|")
    medians = {name: np.median([run.seconds for run in history]) for name, history in runs.items()}
    for name, history in runs.items():
        bandwidths = ", ".join(f"{run.bandwidth:.0f}" for run in history)
        criteria = ", ".join(f"{run.aicc:.2f}" for run in history)
        print(
            f"| {name} | {medians[name]:.2f} | {medians[name] / medians['jaxcar']:.1f}x | {bandwidths} | {criteria} |"
        )
    print(f"\nAt mgwr's bandwidth, the estimates differ by at most {largest:.1g}.")
    large = fresh(run_jaxcar, simulate(options.memory_sites, family, 0), family)
    print(f"jaxcar at {options.memory_sites:,} sites: {large.seconds:.1f} s, peak memory {large.peak_gb:.2f} GB.")


if __name__ == "__main__":
    main()
