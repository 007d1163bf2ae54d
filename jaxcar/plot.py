"""Maps and diagnostic plots. Each takes matplotlib axes as `ax`, or makes its own, and returns them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcar.drawing.diagnostics import plot_calibration
from jaxcar.drawing.maps import plot_values
from jaxcar.drawing.scales import Limits
from jaxcar.errors import InputError
from jaxcar.results import Fit
from jaxcar.results.plots import plot_methods

__all__ = ["plot_calibration", "plot_map", "plot_methods", "plot_trace", "plot_values"]


def plot_map(
    fit: Fit,
    what: str | pd.DataFrame | pd.Series = "risk",
    *,
    threshold: float | None = None,
    reference: float | None = None,
    slope: str | None = None,
    show: str | None = None,
    period: Any = None,
    geometry: Any = None,
    id: str | None = None,
    limits: Limits = None,
    title: str | None = None,
    legend: bool = True,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Map a fit, or a table of its results.

    Args:
        fit: a `Fit`. `fit.plot_map(what, ...)` is the same call.
        what: "risk", "significance", "exceedance", "uncertainty", "residuals", a term such as "bym2(id)", or a table
            from `aggregate`, `contrast`, `predict` or `cross_validate`.
        threshold: for exceedance. By default, the reference.
        reference: the centre of the scale, and what intervals are set against. By default `fit.reference`; for a
            term, zero.
        slope: which of a term's varying slopes, or which level of its `by=`. The map is of the total slope.
        show: for a term or a table, "significance" or "uncertainty" in place of the mean; for a term, also
            "exceedance" or a slope's "deviation".
        period: one period of a space-time fit, or a list or "all" for a grid of maps on one scale. Without it, risks
            are averaged over the periods.
        geometry: a GeoDataFrame or GeoSeries, for a fit made from a plain table. `id` names its column of ids.
        limits: the ends of the colour scale, so that maps can share one.
        title: in place of the default.
        legend: whether to draw one.
        ax: the axes to draw on, or for a grid one for each map. By default, new ones.
        style: the keywords below, and those of GeoPandas: `cmap`, `edgecolor`, `linewidth`, ...

    Keyword Args:
        label: the legend's text, in place of the default.
        column: which column of a table. By default its estimate, such as `risk_mean`.
        data: for a table from `predict`, the rows that were predicted: they hold the areas.
        per: what rates are stated per. By default 1,000 or 100,000, as suits them. `threshold`, `reference` and
            `limits` stay on the scale of `fitted()`.
        unit: what the exposure counts, such as "people". By default, the name of its column.
        scheme: classes in place of a continuous scale: a name from mapclassify, such as "quantiles", which makes `k`
            of them, or a list of breaks as the legend shows them.
        crs: the projection. By default, longitude and latitude get one of equal area, and any other CRS is kept.
        extent: the part to show: (west, south, east, north) in the polygons' own coordinates, or some polygons.
        insets: whether far-off parts go in boxes beside the mainland.
        outlines: larger regions, as a column of the data or of `geometry`, a Series by id, or their own polygons.

    Returns:
        The axes, or for a grid an array of them.

    Example:
        fit.plot_map("risk", per=100_000, unit="people", outlines="state").figure.savefig("risk.png")
    """
    if not isinstance(fit, Fit):
        raise InputError(f"plot_map takes a Fit, not {type(fit).__name__}. For values by id, use plot_values.")
    shown = {"threshold": threshold, "reference": reference, "slope": slope, "show": show, "period": period}
    return fit.plot_map(
        what, geometry=geometry, id=id, limits=limits, title=title, legend=legend, ax=ax, **shown, **style
    )


def plot_trace(fit: Fit, names: str | Sequence[str] | None = None, *, ax: Any = None) -> np.ndarray:
    """Draw the chains of a fit by NUTS, with divergences marked: `plot_trace(fit, "bym2(id).sigma")`.

    Args:
        fit: a `Fit`. `fit.plot_trace(names)` is the same call.
        names: one row of `fit.summary()` or several. By default, all.
        ax: one axes for each. By default, new ones.

    Returns:
        An array of the axes.
    """
    return fit.plot_trace(names, ax=ax)
