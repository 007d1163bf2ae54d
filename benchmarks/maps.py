"""The maps, and the models that every contender fits to them."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxcar as jc
from benchmarks.task import Task

_COLUMNS = {"scotland": ("observed", "expected"), "nyc": ("events", "exposure"), "spain": ("obs", "exp")}
_HOUSTON = "violence ~ z_log_alcohol + z_log_drug + bym2(id) + svc(id, z_log_alcohol, z_log_drug)"


def simulated_folder(task: Task) -> Path:
    return Path(task.scratch) / "simulated" / task.map


def read_tables(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The areas and the edges. A connected graph is preferred, since the peers' models need one."""
    connected = folder / "edges_connected.csv"
    edges = pd.read_csv(connected if connected.exists() else folder / "edges.csv", dtype=str)
    return pd.read_csv(folder / "areas.csv", dtype={"id": str}), edges


def graph_of(areas: pd.DataFrame, edges: pd.DataFrame) -> "jc.Graph":
    return jc.Graph.from_edges(edges["source"], edges["target"], ids=areas["id"])


def load(task: Task) -> tuple[pd.DataFrame, "jc.Graph"]:
    areas, edges = read_tables(simulated_folder(task) if task.simulated else Path(task.data) / task.map)
    return areas, graph_of(areas, edges)


def columns(task: Task) -> tuple[str, str]:
    """The names of the count and the exposure."""
    return ("observed", "expected") if task.simulated else _COLUMNS[task.map]


def model(task: Task) -> dict[str, Any]:
    """The arguments of `jc.fit` that state the model, with its default priors."""
    if task.map == "houston":
        return {"formula": _HOUSTON, "family": "poisson", "exposure": "expected"}
    count, exposure = columns(task)
    return {"formula": f"{count} ~ bym2(id)", "family": "poisson", "exposure": exposure}


def shared_priors() -> dict[str, Any]:
    """Those of the PyMC and TMB models. The flat intercept makes TMB's pinned field equal to one that sums to zero."""
    from numpyro.distributions import Beta, HalfNormal, ImproperUniform, constraints

    return {
        "Intercept": ImproperUniform(constraints.real, (), ()),
        "bym2(id).sigma": HalfNormal(1.0),
        "bym2(id).phi": Beta(0.5, 0.5),
    }


def plain_arrays(task: Task) -> dict[str, np.ndarray]:
    """A peer's input. It is given the scaling factor, and is not charged for it."""
    areas, graph = load(task)
    if graph.n_components != 1:
        raise ValueError(f"The peers' models need a connected graph; {task.map} has {graph.n_components} components.")
    (count, exposure), (source, target, _) = columns(task), graph.edges()
    return {
        "count": areas[count].to_numpy(float),
        "exposure": areas[exposure].to_numpy(float),
        "source": source,
        "target": target,
        "scale_factor": np.asarray(graph.scale_factors[0], float),
    }
