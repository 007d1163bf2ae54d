"""The files of a result."""

import io
import re
import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcar.cli import messages
from jaxcar.cli.folder import SUMMARY
from jaxcar.cli.inputs import Inputs
from jaxcar.errors import InputError
from jaxcar.io import write_csv
from jaxcar.results import Fit
from jaxcar.results.parts import has_slopes


def write_result(fit: Fit, inputs: Inputs, options: Namespace, folder: Path) -> None:
    parts = fit._parts
    if inputs.shapes is not None and parts.description.areas is not None:
        # With the whole map, areas without rows included.
        fit = Fit(parts.description, parts.family, parts.posterior, inputs.shapes)
    write_csv(fit.summary(), folder / SUMMARY, index=True)
    keys = inputs.table[inputs.columns.keys].copy()
    if inputs.columns.id is None:
        keys.insert(0, "row", range(1, len(keys) + 1), allow_duplicates=True)
    write_csv(pd.concat([keys, fit.fitted(options.threshold)], axis=1), folder / "fitted.csv")
    if parts.family.ratio_name is not None:
        write_csv(fit.ratios(), folder / "ratios.csv", index=True)
    for term in fit.terms:
        write_csv(fit.effects(term), _free_name(folder, f"effects-{term}", ".csv"), index=True)
    fit.save(folder / "fit.nc", draws=not options.no_draws)
    if fit.geometry is not None:
        _write_areas(fit, options.threshold, folder / "areas.gpkg")
        if not options.no_maps:
            _draw_maps(fit, options.threshold, folder)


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


def _draw_maps(fit: Fit, threshold: float | None, folder: Path) -> None:
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    for title, what, choices in _maps(fit, threshold):
        try:
            figure: Any = fit.plot_map(what, **choices).figure
        except InputError as error:  # no reason to lose the fit
            messages.warn(f"There is no map of {title}. {error}")
            continue
        try:
            figure.savefig(_free_name(folder, f"map-{title}", ".png"), dpi=150, bbox_inches="tight")
        finally:
            pyplot.close(figure)


def _maps(fit: Fit, threshold: float | None) -> Iterator[tuple[str, str, dict[str, Any]]]:
    for what in ("risk", "significance", "uncertainty"):
        yield what, what, {}
    yield "exceedance", "exceedance", {"threshold": threshold}
    for term in (term for term in fit._parts.description.terms if term.spatial):
        period = {"period": term.levels[-1][1]} if term.levels.nlevels > 1 else {}
        if has_slopes(term):
            yield from ((f"{term.name} {slope}", term.name, period | {"slope": slope}) for slope in term.slopes)
        else:
            yield term.name, term.name, period
