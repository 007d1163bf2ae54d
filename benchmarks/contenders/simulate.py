"""Seeded Poisson counts for the maps that have none. They are written once, outside the timed processes.

`england_wales_part` is whole districts of `england_wales_oa`, a tenth of it; `lattice_N` is N by N squares. A map has a
BYM2 field. A panel also has a trend and an interaction of type IV, and populations that drift apart.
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

_SIGMA, _PHI, _MEAN_EXPECTED = maps.NOMINAL["bym2(id).sigma"], maps.NOMINAL["bym2(id).phi"], 10.0
_YEARLY_RATE = 5e-4
Tables = tuple[pd.DataFrame, pd.DataFrame]


def _with_counts(areas: pd.DataFrame, field: np.ndarray) -> pd.DataFrame:
    generator = np.random.default_rng(1)
    eta = _SIGMA * (np.sqrt(_PHI) * field + np.sqrt(1 - _PHI) * generator.normal(size=len(areas)))
    expected = generator.gamma(2, _MEAN_EXPECTED / 2, len(areas))
    return areas.assign(expected=expected, observed=generator.poisson(expected * np.exp(eta)))


def _intrinsic_fields(areas: pd.DataFrame, edges: pd.DataFrame, shape: tuple[int, ...] = ()) -> np.ndarray:
    import jax

    from jaxcar.distributions import ICAR

    with jax.enable_x64(True):
        return np.asarray(ICAR(maps.graph_of(areas, edges)).sample(jax.random.key(0), shape))


def _real_map(task: Task) -> Tables:
    areas, edges = maps.read_tables(Path(task.data) / task.map)
    return (areas if task.periods else _with_counts(areas, _intrinsic_fields(areas, edges))), edges


def _panel(areas: pd.DataFrame, edges: pd.DataFrame, periods: int) -> pd.DataFrame:
    generator, walk, fields = (
        np.random.default_rng(1),
        maps.walk_root(periods),
        _intrinsic_fields(areas, edges, (periods,)),
    )
    lasting = 0.25 * (np.sqrt(_PHI) * fields[0] + np.sqrt(1 - _PHI) * generator.normal(size=len(areas)))
    eta = lasting + walk @ (0.1 * generator.normal(size=(periods - 1, 1)) + 0.08 * fields[1:])
    drift = np.outer(np.linspace(-1, 1, periods), generator.normal(0, 0.1, len(areas)))
    expected = (_YEARLY_RATE * areas["population"].to_numpy() * np.exp(drift)).ravel()
    rows = pd.MultiIndex.from_product([range(periods), areas["id"]], names=["year", "id"]).to_frame(index=False)
    return rows.assign(expected=expected, observed=generator.poisson(expected * np.exp(eta.ravel())))


def _part(task: Task) -> Tables:
    areas, edges = maps.read_tables(_ensure(dataclasses.replace(task, map="england_wales_oa")))
    centres = areas.groupby("district")[["longitude", "latitude"]].mean()
    outwards = ((centres - centres.median()) ** 2).sum(axis=1).sort_values().index
    totals = areas["district"].value_counts()[outwards].cumsum()
    areas = areas[areas["district"].isin(outwards[: (totals - len(areas) / 10).abs().argmin() + 1])]
    return areas, edges[edges["source"].isin(areas["id"]) & edges["target"].isin(areas["id"])]


def _lattice(side: int) -> Tables:
    """The cosine transform diagonalises a lattice's Laplacian, so the draw and its scale need no factor."""
    along = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    eigenvalues = along[:, None] + along
    eigenvalues[0, 0] = np.inf
    field = scipy.fft.idctn(np.random.default_rng(0).normal(size=(side, side)) / np.sqrt(eigenvalues), norm="ortho")
    squares = scipy.fft.dct(np.eye(side), axis=0, norm="ortho") ** 2
    field /= np.exp(np.log(squares.T @ (1 / eigenvalues) @ squares).mean() / 2)
    ids = np.arange(side**2).reshape(side, side)
    edges = {
        "source": np.r_[ids[:-1].ravel(), ids[:, :-1].ravel()],
        "target": np.r_[ids[1:].ravel(), ids[:, 1:].ravel()],
    }
    return _with_counts(pd.DataFrame({"id": ids.ravel()}), field.ravel()), pd.DataFrame(edges)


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
        if task.periods:
            _panel(areas, edges, task.periods).to_csv(unfinished / "panel.csv", index=False)
        unfinished.rename(folder)
    return folder


def run(task: Task) -> Iterator[Record]:
    _ensure(task)
    yield {}
