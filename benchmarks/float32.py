"""Would a float32 factor be a safe preconditioner?

    python -m benchmarks.float32 FOLDER_OF_A_MAP ...

The sampler takes its factor to be exact: the log-determinant enters the hyperparameters' density, and the root sets the
field's covariance. This measures the error of each in float32, in units of log density, for an intrinsic field with an
intercept and a covariate, as the counts grow. Errors well under 0.01 would be harmless.
"""

import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from jaxcar import Graph, sparse

COUNTS = (1, 1e3, 1e5, 1e7)


def errors(graph: Graph) -> list[float]:
    """For each mean count, the largest error in half the log-determinant or in the energy of a draw."""
    (source, target, _), areas, size = graph.edges(), np.arange(graph.n), graph.n + 2
    intercept, slope = np.full(graph.n, graph.n), np.full(graph.n, graph.n + 1)
    rows = np.r_[source, areas, areas, areas, graph.n, graph.n, graph.n + 1]
    cols = np.r_[target, areas, intercept, slope, graph.n, graph.n + 1, graph.n + 1]
    island = np.bincount(graph.component_labels)[graph.component_labels] == 1
    groups = np.full(size, -1)
    groups[: graph.n][~island] = np.unique(graph.component_labels[~island], return_inverse=True)[1]
    plan, generator = sparse.analyse(rows, cols, size, groups), np.random.default_rng(0)
    degrees, x = np.bincount(np.r_[source, target], minlength=graph.n) + island, generator.normal(size=graph.n)

    def error(count: float, precision: float) -> float:
        weights, noise = count * generator.exponential(size=graph.n), generator.normal(size=size)
        fixed = weights.sum() + 0.01, weights @ x, weights @ x**2 + 0.04
        values = np.r_[np.full(len(source), -precision), precision * degrees + weights, weights, weights * x, fixed]
        results = []
        for dtype in (np.float64, np.float32):
            with jax.enable_x64(dtype is np.float64):
                factor = sparse.cholesky(plan, values.astype(dtype))
                draw = np.asarray(factor.draw(noise.astype(dtype)), float)
                pivots = np.asarray(factor.tiles, float)[: len(plan.signs)].diagonal(0, 1, 2)
            energy = (np.where(rows == cols, 0.5, 1) * values * draw[rows] * draw[cols]).sum()
            results.append([np.log(pivots).sum(), energy])
        return np.abs(np.subtract(*results)).max()

    return [np.max([error(count, precision) for precision in np.geomspace(1, 100, 5)]) for count in COUNTS]


def main() -> None:
    print("| map | " + " | ".join(f"{count:,.0f}" for count in COUNTS) + " |\n" + "|---" * (len(COUNTS) + 1) + "|")
    for folder in map(Path, sys.argv[1:]):
        ids, pairs = (pd.read_csv(folder / name, dtype=str) for name in ("areas.csv", "edges.csv"))
        graph = Graph.from_edges(pairs.iloc[:, 0], pairs.iloc[:, 1], ids=ids["id"])
        cells = ("breaks down" if np.isnan(error) else f"{error:.1g}" for error in errors(graph))
        print(f"| `{folder.name}` | " + " | ".join(cells) + " |")


if __name__ == "__main__":
    main()
