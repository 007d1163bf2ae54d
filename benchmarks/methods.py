"""Laplace against NUTS for every term and family, as a Markdown table.

    python -m benchmarks.methods

The map is North Carolina's 100 counties. The data are simulated, with a fixed seed.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcar as jc

POISSON = {"family": "poisson"}
MODELS: list[tuple[str, bool, dict[str, Any]]] = [
    *((f"count ~ x + {term}(id)", False, POISSON) for term in ("icar", "car", "leroux", "sar", "bym", "bym2", "iid")),
    ("count ~ x + svc(id, 1, x)", False, POISSON),
    *((f"count ~ x + {term}", True, POISSON) for term in ("iid(id, 1, x)", "leroux(id, time=year)")),
    *((f"count ~ x + icar(id) + {term}(year)", True, POISSON) for term in ("rw1", "rw2", "ar1")),
    ("count ~ x + z + w + bym2(id) + svc(id, x, z, w) + iid(year) + ar1(year)", True, POISSON),
    ("withheld ~ x + bym2(id)", False, {"family": "poisson", "censored_below": 5}),
    ("rare ~ x + bym2(id)", False, POISSON),
    ("count ~ x + bym2(id)", False, {"family": "negative_binomial"}),
    ("successes ~ x + bym2(id)", False, {"family": "binomial", "trials": "trials"}),
    ("binary ~ x + bym2(id)", False, {"family": "binomial"}),
    ("measure ~ x + bym2(id)", False, {"family": "gaussian"}),
]


def simulate() -> tuple[pd.DataFrame, jc.Graph]:
    areas, generator = jc.datasets.load("nc_sids"), np.random.default_rng(0)
    east, north = ((side - side.mean()) / side.std() for side in areas.bounds[["minx", "miny"]].to_numpy().T)
    field = 0.5 * np.sin(2 * east) + 0.3 * north + 0.2 * generator.normal(size=len(areas))
    area, year = np.tile(np.arange(len(areas)), 6), np.repeat(np.arange(6), len(areas))
    x, z, w = generator.normal(size=(3, len(area)))
    eta = field[area] + (0.3 + 0.15 * east[area]) * x + 0.2 * np.sin(year) + 0.1 * generator.normal(size=len(area))
    count = generator.poisson(8 * np.exp(eta))
    columns = {
        "count": count,
        "withheld": np.where(count < 5, np.nan, count),
        "rare": generator.poisson(0.05 * np.exp(3 * eta)),
        "successes": generator.binomial(20, expit(eta)),
        "binary": generator.binomial(1, expit(3 * eta)),
        "measure": eta + 0.3 * generator.normal(size=len(area)),
    }
    table = pd.DataFrame(
        {"id": areas["id"].to_numpy()[area], "year": year, "x": x, "z": z, "w": w, "trials": 20} | columns
    )
    return table, jc.Graph.from_geodataframe(areas, id="id")


def main() -> None:
    warnings.simplefilter("ignore", jc.FitWarning)
    table, graph = simulate()
    print(
        "| model | family | coefficients | hyperparameters | eta | sd of eta | smallest ESS | warns |\n"
        + "|---" * 8
        + "|"
    )
    for formula, panel, options in MODELS:
        both = jc.compare_methods(
            formula, table if panel else table[table["year"] == 0], graph, progress=False, **options
        )
        apart, areas = both.parameters["difference"].abs(), both.areas
        hyper = apart.index.str.contains(r"\)\.|^sigma$|^dispersion$")
        cells = [
            f"`{formula}`",
            options["family"],
            *(f"{each.max():.2f}" for each in (apart[~hyper], apart[hyper], areas["difference"].abs())),
            f"{(areas['sd_ratio'] - 1).abs().max():.0%}",
            f"{both.nuts.summary()['ess_bulk'].min():.0f}",
            ", ".join(fit.method for fit in (both.laplace, both.nuts) if fit.warnings),
        ]
        print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
