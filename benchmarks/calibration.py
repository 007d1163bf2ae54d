"""Simulation-based calibration (Talts et al., 2018).

    python -m benchmarks.calibration [--sets 200] [--out results.json]

Parameters and counts are drawn from the prior by dense algebra that shares no code with jaxcar. If inference is right,
the truth's rank among the draws is uniform and 95% intervals cover it 95% of the time. The last study plants an error,
a dropped Jacobian, to show that the method would catch one.
"""

import argparse
import json
import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy.stats import chisquare

import jaxcar as jc
from benchmarks.maps import walk_root
from jaxcar.inference.nuts import snapshots

EXPECTED = {"rich": 30.0, "sparse": 0.7}
TERMS = {
    "bym2": "bym2(id)",
    "leroux": "leroux(id)",
    "svc": "svc(id, 1, x)",
    "type_iv": "bym2(id) + rw1(t) + icar(id):rw1(t)",
}
PERIODS = 4
SIDE = 7
DRAWS, THINNING = 396, 4


def lattice() -> tuple[jc.Graph, np.ndarray, np.ndarray]:
    """A lattice and an island: the graph, its Laplacian, and a root of the scaled intrinsic covariance."""
    grid = np.arange(SIDE**2).reshape(SIDE, SIDE)
    source, target = np.r_[grid[:-1].ravel(), grid[:, :-1].ravel()], np.r_[grid[1:].ravel(), grid[:, 1:].ravel()]
    weights = np.zeros((grid.size + 1,) * 2)
    weights[source, target] = weights[target, source] = 1
    laplacian = np.diag(weights.sum(1)) - weights
    values, axes = np.linalg.eigh(laplacian[:-1, :-1])
    root = axes[:, 1:] / np.sqrt(values[1:])
    scaled = np.zeros((grid.size + 1, grid.size))
    scaled[:-1, :-1], scaled[-1, -1] = root / np.exp(np.log((root**2).sum(1)).mean() / 2), 1
    return jc.Graph.from_edges(source, target, ids=np.arange(grid.size + 1)), laplacian, scaled


def priors(model: str) -> dict[str, Any]:
    share = {"bym2": {"bym2(id).phi": dist.Beta(2.0, 2.0)}, "leroux": {"leroux(id).rho": dist.Beta(2.0, 2.0)}}
    coefficients = {"Intercept": dist.Normal(0.0, 0.5), "x": dist.Normal(0.0, 0.3)}
    if model == "type_iv":
        return priors("bym2") | {f"{term}.sigma": dist.Gamma(2.0, 10.0) for term in ("rw1(t)", "icar(id):rw1(t)")}
    return (
        coefficients
        | {f"{model}(id).sigma": dist.Gamma(2.0, 5.0)}
        | share.get(model, {"svc(id).corr": dist.LKJ(2, 2.0)})
    )


def simulate(
    model: str, x: np.ndarray, laplacian: np.ndarray, root: np.ndarray, generator: Any
) -> tuple[list[float], np.ndarray]:
    """The parameters in the summary's order, and eta."""
    if model == "type_iv":
        truth, eta = simulate("bym2", x, laplacian, root, generator)
        trend, interaction = generator.gamma(2, 1 / 10, 2)
        modes = trend * generator.normal(size=PERIODS - 1) + interaction * root @ generator.normal(
            size=(root.shape[1], PERIODS - 1)
        )
        return [*truth, trend, interaction], (eta + walk_root(PERIODS) @ modes.T).ravel()
    intercept, slope = generator.normal(0, [0.5, 0.3])
    (sigma, other), share = generator.gamma(2, 1 / 5, 2), generator.beta(2, 2)
    (first, second), noise = generator.normal(size=(2, root.shape[1])) @ root.T, generator.normal(size=len(x))
    if model == "bym2":
        truth, effect = [sigma, share], sigma * (np.sqrt(share) * first + np.sqrt(1 - share) * noise)
    elif model == "leroux":
        precision = share * laplacian + (1 - share) * np.eye(len(x))
        truth, effect = [sigma, share], sigma * np.linalg.solve(np.linalg.cholesky(precision).T, noise)
    else:
        corr = 2 * share - 1  # LKJ(2) in two dimensions
        truth, effect = [sigma, other, corr], sigma * first + other * (corr * first + np.sqrt(1 - corr**2) * second) * x
    return [intercept, slope, *truth], intercept + slope * x + effect


def drop_jacobian() -> None:
    from jaxcar.priors import common, defaults, given

    for module in (common, defaults, given):
        for kind in vars(module).values():
            if isinstance(kind, type) and issubclass(kind, defaults.Prior):
                kind.log_jacobian = lambda *_: 0.0


def treat_as_large() -> None:
    """Integrate over the surrogate, as a whole country's panel does."""
    from jaxcar.inference.laplace import approximate

    approximate._AFFORDABLE_WORK = 0


def study(model: str, regime: str, planted: bool, sets: int) -> dict[str, Any]:
    solver = "separable" if model == "type_iv" else "auto"
    if model == "type_iv":
        treat_as_large()
    if model in ("bym2", "leroux"):
        snapshots._LEAST_WORK = 0  # interpolate the factor, as on a large map
    if planted:
        drop_jacobian()
    warnings.simplefilter("ignore", jc.FitWarning)
    graph, laplacian, root = lattice()
    x = np.random.default_rng(0).uniform(-1.5, 1.5, graph.n)
    ranks, warned, factors, covered = [], [], [], {"laplace": [], "nuts": []}
    for number in range(sets):
        generator = np.random.default_rng([number, list(TERMS).index(model), list(EXPECTED).index(regime)])
        truth, eta = simulate(model, x, laplacian, root, generator)
        counts = generator.poisson(EXPECTED[regime] * np.exp(eta))
        period, area = np.divmod(np.arange(len(eta)), graph.n)
        data = pd.DataFrame({"id": graph.ids[area], "t": period, "x": x[area], "e": EXPECTED[regime], "y": counts})
        options = {
            "priors": priors(model),
            "chains": 1,
            "draws": DRAWS,
            "warmup": 60,
            "seed": number,
            "solver": solver,
            "progress": False,
        }
        both = jc.compare_methods(f"y ~ x + {TERMS[model]}", data, graph, family="poisson", exposure="e", **options)
        draws = [*(both.nuts.draws(name)[0] for name in both.laplace.summary().index), *both.nuts.draws("eta")[0].T]
        truths = np.r_[truth, eta]
        ranks.append((np.array(draws)[:, ::THINNING] < truths[:, None]).sum(1)[[*range(len(truth)), len(truth), -1]])
        factors.append(both.nuts.details["factor"])
        warned.append(bool(both.laplace.warnings))
        intervals = {
            "laplace": np.r_[
                both.laplace.summary()[["q2.5", "q97.5"]], np.log(both.laplace.fitted()[["risk_q2.5", "risk_q97.5"]])
            ].T,
            "nuts": np.quantile(draws, [0.025, 0.975], axis=1, method="weibull"),
        }
        for method, (low, high) in intervals.items():
            covered[method].append((low < truths) & (truths < high))

    p_values = [chisquare(np.bincount(column // 10, minlength=10)).pvalue for column in np.array(ranks).T]
    result = {"model": model + ", Jacobian dropped" * planted, "counts": regime, "sets": sets, "warned": sum(warned)}
    result["interpolated"] = factors.count("interpolated")
    result["rank p"] = min(1.0, min(p_values) * len(p_values))
    for method, hits in covered.items():
        trusted = np.array(hits)[~np.array(warned)]
        parts = np.split(trusted, [2, len(truth)], 1)
        result |= {
            f"{method} {name}": part.mean()
            for name, part in zip(("coefficients", "hyperparameters", "eta"), parts, strict=True)
        }
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sets", type=int, default=200, help="data sets in each study")
    parser.add_argument("--out", type=Path, help="a JSON file for the results")
    parser.add_argument("--only", nargs=2, metavar=("MODEL", "COUNTS"), help="one study, such as: bym2 rich")
    arguments = parser.parse_args()
    studies = [*((model, regime, False) for model in reversed(TERMS) for regime in EXPECTED), ("bym2", "sparse", True)]
    if arguments.only:
        studies = [(*arguments.only, False)]
    # A process for each study, so that the planted error stays in its own.
    with ProcessPoolExecutor(os.cpu_count(), multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        results = []
        for future in [pool.submit(study, *each, arguments.sets) for each in studies]:
            results.append(future.result())
            if arguments.out:
                arguments.out.write_text(json.dumps(results, indent=1))
    print(pd.DataFrame(results).to_string(index=False, float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
