"""Maps of a fit, and of any values by area."""

from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoSeries
from matplotlib.axes import Axes

from jaxcar.errors import InputError, first_few
from jaxcar.plot import scales
from jaxcar.plot.choropleth import draw
from jaxcar.plot.shapes import area_geometry, on_map
from jaxcar.plot.subjects import STATISTICS, Subject, effect_subject, risk_subject
from jaxcar.results import Fit


def plot_map(
    fit: Fit,
    what: str = "risk",
    *,
    threshold: float | None = None,
    reference: float | None = None,
    slope: str | None = None,
    show: str | None = None,
    period: Any = None,
    geometry: Any = None,
    id: str | None = None,
    limits: scales.Limits = None,
    title: str | None = None,
    legend: bool = True,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Map a fit.

    Args:
        what: "risk", "significance", "exceedance", "uncertainty", "residuals", or a term such as "bym2(id)".
        threshold: for exceedance. By default, the reference.
        reference: the centre of the scale, and what intervals are set against. By default `fit.reference`; for a
            term, zero.
        slope: which of a term's varying slopes. The map is of the total slope.
        show: for a term, "significance", "exceedance", "uncertainty" or a slope's "deviation", in place of the mean.
        period: one period of a space-time fit. Without it, risks are averaged over the periods.
        geometry: a GeoDataFrame or GeoSeries, for a fit made from a plain table. `id` names its column of ids.
        limits: the ends of the colour scale, so that maps can share one.
        style: passed to GeoPandas: `cmap`, `edgecolor`, `linewidth`, ...
    """
    if not isinstance(fit, Fit):
        raise InputError(f"plot_map takes a Fit, not {type(fit).__name__}. For values by id, use plot_values.")
    shapes = _shapes(fit, geometry, id)
    if what in ("risk", "residuals", *STATISTICS):
        unused = {"slope": slope, "show": show} | ({"period": period} if what == "residuals" else {})
        if given := [name for name, value in unused.items() if value is not None]:
            raise InputError(f"{given[0]}= belongs to the map of a term, such as plot_map('svc(id)'), not to {what!r}.")
        show = what
    elif not fit._parts.matching_terms(what):
        choices = ("risk", *STATISTICS, "residuals", *fit.terms)
        raise InputError(f"There is no map {what!r}. Choose from {first_few(choices, 20)}.")
    elif show not in (None, "mean", "deviation", *STATISTICS):
        raise InputError(f"show is {show!r}. Choose from {first_few(('mean', 'deviation', *STATISTICS))}.")
    if threshold is not None and show != "exceedance":
        raise InputError("threshold= belongs to a map of exceedance. To move the centre of a scale, use reference=.")

    if what == "residuals":
        table = fit.residuals(by_area=True).to_frame("mean")
        subject = Subject(table, reference or 0.0, False, "Pearson residual", "Residuals")
    elif show == what:
        subject = risk_subject(fit, reference if threshold is None else threshold, period)
    else:
        subject = effect_subject(
            fit, what, slope, show == "deviation", reference if threshold is None else threshold, period
        )

    table, centre = subject.table, subject.centre
    if show == "significance":
        values = on_map(1.0 + (table["q2.5"] > centre) - (table["q97.5"] < centre), shapes)
        scale, label = scales.significance(centre), "95% credible interval"
    elif show == "exceedance":
        values = on_map(table["exceedance"], shapes)
        scale, label = scales.probability(), f"P({subject.name} > {scales.number(centre)})"
    elif show == "uncertainty":
        values = on_map(table["sd"], shapes)
        scale, label = scales.sequential(values, limits), f"posterior sd of {subject.name}"
    else:
        values = on_map(table["mean"], shapes)
        scale = scales.diverging(values, centre, subject.log, limits)
        label = subject.name if what == "residuals" else f"posterior mean of {subject.name}"
    return draw(shapes, values, scale, label, subject.title if title is None else title, ax, legend, **style)


def plot_values(
    values: pd.Series,
    geometry: Any,
    *,
    id: str | None = None,
    reference: float | None = None,
    log: bool = False,
    limits: scales.Limits = None,
    label: str | None = None,
    title: str = "",
    legend: bool = True,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Map a Series indexed by area id, such as raw SMRs or the slopes of a GWR.

    With a `reference` the scale diverges from it, by ratios if `log` is set. The other options are `plot_map`'s.
    """
    if not isinstance(values, pd.Series) or not pd.api.types.is_numeric_dtype(values):
        raise InputError("values must be a Series of numbers indexed by area id: data.set_index('id')[column].")
    if isinstance(values.index, pd.RangeIndex) and values.index.name is None:
        raise InputError(
            "The index of the values only numbers their rows. Values meet areas by id, never by position: "
            "use values.set_axis(data['id'])."
        )
    if log and (reference is None or (values < 0).any()):
        raise InputError("log=True is for ratios: it needs a reference, such as 1, and no negative values.")
    shapes = area_geometry(geometry, id, values.index.name)
    placed = on_map(values, shapes)
    scale = scales.sequential(placed, limits) if reference is None else scales.diverging(placed, reference, log, limits)
    label = ("" if values.name is None else str(values.name)) if label is None else label
    return draw(shapes, placed, scale, label, title, ax, legend, **style)


def _shapes(fit: Fit, geometry: Any, id: str | None) -> GeoSeries:
    if geometry is not None:
        return area_geometry(geometry, id, getattr(fit._parts.description.areas, "name", None))
    if fit.geometry is None:
        raise InputError(
            "This fit was made from a plain table, so it has no polygons to map. "
            "Pass geometry=, a GeoDataFrame with a column of the same ids."
        )
    shapes = fit.geometry
    return shapes[np.asarray(shapes.notna() & ~shapes.is_empty)]
