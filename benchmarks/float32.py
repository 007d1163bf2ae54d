"""Would a float32 factor be a safe preconditioner?

    python -m benchmarks.float32 FOLDER_OF_A_MAP ...

The sampler takes its factor to be exact: the log-determinant enters the hyperparameters' density, and the root sets the
field's covariance. This measures the error of each in float32, in units of log density, for an intrinsic field with an
intercept and about one case in each area. Errors well under 0.01 would be harmless.
"""

import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from jaxcar import Graph, sparse


def errors(graph: Graph) -> tuple[float, float]:
    """The largest errors over a range of precisions: in half the log-determinant, and in the energy of a draw."""
    (source, target, _), areas, intercept = graph.edges(), np.arange(graph.n), np.full(graph.n, graph.n)
    rows, cols = np.r_[source, areas, areas, graph.n], np.r_[target, areas, intercept, graph.n]
    island = np.bincount(graph.component_labels)[graph.component_labels] == 1
    groups = np.full(graph.n + 1, -1)
    groups[:-1][~island] = np.unique(graph.component_labels[~island], return_inverse=True)[1]
    plan, generator = sparse.analyse(rows, cols, graph.n + 1, groups), np.random.default_rng(0)
    degrees, weights = (
        np.bincount(np.r_[source, target], minlength=graph.n) + island,
        generator.exponential(size=graph.n),
    )

    found = []
    for precision in np.geomspace(1, 100, 5):
        values = np.r_[np.full(len(source), -precision), precision * degrees + weights, weights, weights.sum() + 0.01]
        noise, results = generator.normal(size=graph.n + 1), []
        for dtype in (np.float64, np.float32):
            with jax.enable_x64(dtype is np.float64):
                factor = sparse.cholesky(plan, values.astype(dtype))
                draw = np.asarray(factor.draw(noise.astype(dtype)), float)
                pivots = np.asarray(factor.tiles, float)[: len(plan.signs)].diagonal(0, 1, 2)
            energy = (np.where(rows == cols, 0.5, 1) * values * draw[rows] * draw[cols]).sum()
            results.append([np.log(pivots).sum(), energy])
        found.append(np.abs(np.subtract(*results)))
    return tuple(np.max(found, 0))


def main() -> None:
    print("| map | areas | log-determinant | energy |\n|---|---|---|---|")
    for folder in map(Path, sys.argv[1:]):
        ids, pairs = (pd.read_csv(folder / name, dtype=str) for name in ("areas.csv", "edges.csv"))
        graph = Graph.from_edges(pairs.iloc[:, 0], pairs.iloc[:, 1], ids=ids["id"])
        print(f"| `{folder.name}` | {graph.n:,} | " + " | ".join(f"{error:.1g}" for error in errors(graph)) + " |")


if __name__ == "__main__":
    main()
