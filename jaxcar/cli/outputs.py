"""The files of a result."""

import io
import re
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcar.cli import messages
from jaxcar.cli.columns import Columns
from jaxcar.cli.folder import SUMMARY
from jaxcar.cli.inputs import Inputs
from jaxcar.errors import InputError
from jaxcar.io import write_csv
from jaxcar.model.observations import family_class
from jaxcar.model.syntax import split_formula
from jaxcar.model.terms import KINDS, find_term
from jaxcar.results import Fit

FIT = "fit.nc"


def with_keys(result: pd.DataFrame, table: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    """A result by row, after the columns that tell the rows apart."""
    keys = table[columns.keys].copy()
    if columns.id is None:
        keys.insert(0, "row", range(1, len(keys) + 1), allow_duplicates=True)
    return pd.concat([keys, result], axis=1)


def aggregated(fit: Fit, columns: Columns, threshold: float | None, data: pd.DataFrame | None = None) -> pd.DataFrame:
    table = fit.aggregate(columns.groups or None, columns.weights, data, threshold)
    return table if columns.groups else table.rename_axis("group")


def write_result(fit: Fit, inputs: Inputs, options: Namespace, folder: Path) -> None:
    if inputs.shapes is not None:
        fit = fit.with_geometry(inputs.shapes)  # the whole map, areas without rows included
    write_csv(fit.summary(), folder / SUMMARY, index=True)
    write_csv(with_keys(fit.fitted(options.threshold), inputs.table, inputs.columns), folder / "fitted.csv")
    if family_class(fit.family).link_function.ratio_name is not None:
        write_csv(fit.ratios(), folder / "ratios.csv", index=True)
    groups = None
    if options.aggregate:
        with _optional("aggregate.csv"):
            groups = aggregated(fit, inputs.columns, options.threshold)
            write_csv(groups, folder / "aggregate.csv", index=True)
    for term in fit.terms:
        write_csv(fit.effects(term), _free_name(folder, f"effects-{term}", ".csv"), index=True)
    fit.save(folder / FIT, draws=not options.no_draws)
    if fit.geometry is not None:
        _write_areas(fit, options.threshold, folder / "areas.gpkg")
    columns = inputs.columns
    by_area = groups if columns.id in columns.groups and len(columns.groups) <= 2 else None
    if not options.no_maps:
        _draw(_pictures(fit, options.threshold, options.per, by_area), folder)
    with _optional("report.html"):
        fit.report(
            folder / "report.html",
            threshold=options.threshold,
            names=inputs.names(),
            maps=not options.no_maps,
            per=options.per,
            weights=None if by_area is None else columns.weights,
        )


@contextmanager
def _optional(title: str) -> Iterator[None]:
    """A part of the result that cannot be made is no reason to lose the fit."""
    try:
        yield
    except InputError as error:
        messages.warn(f"There is no {title}. {messages.render(error)}")


def _free_name(folder: Path, title: str, suffix: str) -> Path:
    """A name that every file system takes, and that none confuses with one already there."""
    stem = re.sub(r"\W+", "-", title.lower())[:60].strip("-")
    while (folder / f"{stem}{suffix}").exists():
        stem += "_"
    return folder / f"{stem}{suffix}"


def _write_areas(fit: Fit, threshold: float | None, path: Path) -> None:
    from geopandas import GeoDataFrame

    shapes: Any = fit.geometry
    areas = GeoDataFrame(fit.risks(threshold).reindex(shapes.index), geometry=shapes).reset_index()
    # Made in memory, because GDAL does not say when a disk is full. Its own columns must not take the id's name.
    name, content = shapes.index.name.lower(), io.BytesIO()
    own = {"FID": "fid" + "_" * (name == "fid"), "GEOMETRY_NAME": "geom" + "_" * (name == "geom")}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        areas.to_file(content, driver="GPKG", layer="areas", engine="pyogrio", layer_options=own)
    path.write_bytes(content.getvalue())


def _draw(pictures: Iterator[tuple[str, Callable[[], Any]]], folder: Path) -> None:
    for title, plot in pictures:
        import matplotlib

        matplotlib.use("Agg")
        from matplotlib import pyplot

        with _optional(title):
            figure = np.ravel(plot())[0].figure
            try:
                figure.savefig(_free_name(folder, title.replace(" of ", " ", 1), ".png"), dpi=150, bbox_inches="tight")
            finally:
                pyplot.close(figure)


def _pictures(
    fit: Fit, threshold: float | None, per: float | None, by_area: pd.DataFrame | None
) -> Iterator[tuple[str, Callable[[], Any]]]:
    mapped = fit.geometry is not None
    if mapped:
        for what in ("risk", "significance", "uncertainty"):
            yield f"map of {what}", partial(fit.plot_map, what, per=per)
        yield "map of exceedance", partial(fit.plot_map, "exceedance", threshold=threshold, per=per)
        if by_area is not None:
            yield "map of aggregate", partial(fit.plot_map, by_area, per=per)
    for term in split_formula(fit.formula, KINDS)[2]:
        over = [find_term(call.kind).over for call in term.calls]
        if over in (["grid"], ["periods"]):
            yield f"curve of {term.name}", partial(fit.plot_effect, term.name)
        elif mapped and "areas" in over:
            index = fit.effects(term.name).index
            timed = len(over) > 1 or "time" in term.calls[0].options
            period = {"period": index[-1][1]} if timed else {}
            if index.nlevels == 1 + timed:
                yield f"map of {term.name}", partial(fit.plot_map, term.name, **period)
            else:
                for slope in index.unique(-1):
                    yield f"map of {term.name} {slope}", partial(fit.plot_map, term.name, slope=slope, **period)
