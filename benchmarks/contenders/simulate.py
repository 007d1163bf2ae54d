"""Seeded Poisson BYM2 counts for the maps that have none. They are written once, outside the timed processes.

`england_wales_part` is whole districts of `england_wales_oa`, a tenth of it; `lattice_N` is N by N squares.
"""

import dataclasses
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.fft

from benchmarks import maps
from benchmarks.task import Record, Task

_SIGMA, _PHI, _MEAN_EXPECTED = 0.5, 0.7, 10.0
Tables = tuple[pd.DataFrame, pd.DataFrame]


def _with_counts(areas: pd.DataFrame, field: np.ndarray) -> pd.DataFrame:
    generator = np.random.default_rng(1)
    eta = _SIGMA * (np.sqrt(_PHI) * field + np.sqrt(1 - _PHI) * generator.normal(size=len(areas)))
    expected = generator.gamma(2, _MEAN_EXPECTED / 2, len(areas))
    return areas.assign(expected=expected, observed=generator.poisson(expected * np.exp(eta)))


def _real_map(task: Task) -> Tables:
    import jax

    from jaxcar.distributions import ICAR

    areas, edges = maps.read_tables(Path(task.data) / task.map)
    with jax.enable_x64(True):
        field = np.asarray(ICAR(maps.graph_of(areas, edges)).sample(jax.random.key(0)))
    return _with_counts(areas, field), edges


def _part(task: Task) -> Tables:
    areas, edges = maps.read_tables(_ensure(dataclasses.replace(task, map="england_wales_oa")))
    centres = areas.groupby("district")[["longitude", "latitude"]].mean()
    outwards = ((centres - centres.median()) ** 2).sum(axis=1).sort_values().index
    totals = areas["district"].value_counts()[outwards].cumsum()
    areas = areas[areas["district"].isin(outwards[: (totals - len(areas) / 10).abs().argmin() + 1])]
    return areas, edges[edges["source"].isin(areas["id"]) & edges["target"].isin(areas["id"])]


def _lattice(side: int) -> Tables:
    """The cosine transform diagonalises a lattice's Laplacian, so the draw needs no factor.

    It is scaled by its own sd, not by the graph's scale factor, so its true sigma and phi are not the nominal ones.
    """
    along = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    eigenvalues = along[:, None] + along
    eigenvalues[0, 0] = np.inf
    field = scipy.fft.idctn(np.random.default_rng(0).normal(size=(side, side)) / np.sqrt(eigenvalues), norm="ortho")
    ids = np.arange(side**2).reshape(side, side)
    edges = {
        "source": np.r_[ids[:-1].ravel(), ids[:, :-1].ravel()],
        "target": np.r_[ids[1:].ravel(), ids[:, 1:].ravel()],
    }
    return _with_counts(pd.DataFrame({"id": ids.ravel()}), field.ravel() / field.std()), pd.DataFrame(edges)


def _ensure(task: Task) -> Path:
    folder = maps.simulated_folder(task)
    if not folder.exists():
        if task.map.startswith("lattice_"):
            areas, edges = _lattice(int(task.map.removeprefix("lattice_")))
        else:
            areas, edges = _part(task) if task.map == "england_wales_part" else _real_map(task)
        unfinished = folder.with_suffix(".unfinished")
        shutil.rmtree(unfinished, ignore_errors=True)
        unfinished.mkdir(parents=True)
        areas.to_csv(unfinished / "areas.csv", index=False)
        edges.to_csv(unfinished / "edges.csv", index=False)
        unfinished.rename(folder)
    return folder


def run(task: Task) -> Iterator[Record]:
    _ensure(task)
    yield {}
