"""The maps, and the models that every contender fits to them."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxcar as jc
from benchmarks.task import Task

NOMINAL = {"Intercept": 0.0, "bym2(id).sigma": 0.5, "bym2(id).phi": 0.7}
"""The values from which a map's counts are simulated."""
_COLUMNS = {
    "scotland": ("observed", "expected"),
    "nc_sids": ("SID74", "BIR74"),
    "nyc": ("events", "exposure"),
    "spain": ("obs", "exp"),
}
_FORMULAS = {
    "houston": "violence ~ z_log_alcohol + z_log_drug + bym2(id) + svc(id, z_log_alcohol, z_log_drug)",
    "spain_three_cancers": "observed ~ 0 + disease + icar(id, by=disease, scale=False)",
}


def simulated_folder(task: Task) -> Path:
    return Path(task.scratch) / "simulated" / (f"{task.map}_{task.periods}_years" if task.periods else task.map)


def read_tables(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The areas and the edges. A connected graph is preferred, since the peers' models need one."""
    connected = folder / "edges_connected.csv"
    edges = pd.read_csv(connected if connected.exists() else folder / "edges.csv", dtype=str)
    return pd.read_csv(folder / "areas.csv", dtype={"id": str}), edges


def graph_of(areas: pd.DataFrame, edges: pd.DataFrame) -> "jc.Graph":
    return jc.Graph.from_edges(edges["source"], edges["target"], ids=areas["id"])


def load(task: Task) -> tuple[pd.DataFrame, "jc.Graph"]:
    """The rows to fit, and the graph."""
    folder = simulated_folder(task) if task.simulated else Path(task.data) / task.map
    areas, edges = read_tables(folder.with_name("spain") if task.map.startswith("spain_") else folder)
    long = task.interaction or task.map == "spain_three_cancers"
    rows = pd.read_csv(next(folder.glob("panel.csv*")), dtype={"id": str}) if long else areas
    if task.mainland:
        labels = graph_of(areas, edges).component_labels
        areas = areas[labels == np.bincount(labels).argmax()]
    if task.fewer_areas:
        areas = areas.iloc[: -task.fewer_areas]
    if task.mainland or task.fewer_areas:
        kept = edges["source"].isin(areas["id"]) & edges["target"].isin(areas["id"])
        rows, edges = rows[rows["id"].isin(areas["id"])], edges[kept]
    return rows, graph_of(areas, edges)


def columns(task: Task) -> tuple[str, str]:
    """The names of the count and the exposure."""
    return ("observed", "expected") if task.simulated or task.interaction else _COLUMNS[task.map]


def model(task: Task) -> dict[str, Any]:
    """The arguments of `jc.fit` that state the model, with its default priors."""
    if task.map in _FORMULAS:
        return {"formula": _FORMULAS[task.map], "family": "poisson", "exposure": "expected"}
    count, exposure = columns(task)
    over_time = f" + rw1(year) + {task.interaction}" if task.interaction else ""
    return {"formula": f"{count} ~ bym2(id){over_time}", "family": "poisson", "exposure": exposure}


def shared_priors(task: Task | None = None) -> dict[str, Any]:
    """Those of the PyMC and TMB models. The flat intercept makes TMB's pinned field equal to one that sums to zero."""
    from numpyro.distributions import Beta, HalfNormal, ImproperUniform, constraints

    over_time = ["rw1(year)", task.interaction] if task and task.interaction else []
    return {f"{term}.sigma": HalfNormal(1.0) for term in over_time} | {
        "Intercept": ImproperUniform(constraints.real, (), ()),
        "bym2(id).sigma": HalfNormal(1.0),
        "bym2(id).phi": Beta(0.5, 0.5),
    }


def walk_root(periods: int) -> np.ndarray:
    """A root of the covariance of a first-order walk that sums to zero and is scaled, by dense algebra."""
    steps = np.diff(np.eye(periods), axis=0)
    values, axes = np.linalg.eigh(steps.T @ steps)
    root = axes[:, 1:] / np.sqrt(values[1:])
    return root / np.exp(np.log((root**2).sum(1)).mean() / 2)


def plain_arrays(task: Task) -> dict[str, np.ndarray]:
    """A peer's input. It is given the scaling factor, and is not charged for it."""
    areas, graph = load(task)
    if graph.n_components != 1:
        raise ValueError(f"The peers' models need a connected graph; {task.map} has {graph.n_components} components.")
    (count, exposure), (source, target, _) = columns(task), graph.edges()
    if task.interaction:
        areas = areas.pivot(index="id", columns="year", values=[count, exposure]).loc[graph.ids]
    return {
        "count": np.ascontiguousarray(areas[count], float),
        "exposure": np.ascontiguousarray(areas[exposure], float),
        "source": source,
        "target": target,
        "scale_factor": np.asarray(graph.scale_factors[0], float),
    }
