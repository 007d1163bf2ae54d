"""The pictures of a fit: each chooses its tables, and hands them to `jaxcar.drawing`. `Fit` hands over its parts."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxcar.drawing import diagnostics, scales
from jaxcar.drawing.basemap import Basemap
from jaxcar.drawing.curves import MOST_BANDS, curves
from jaxcar.drawing.maps import draw
from jaxcar.drawing.shapes import dissolve
from jaxcar.drawing.text import level_names, literal
from jaxcar.errors import InputError, first_few
from jaxcar.graph.ids import as_index, locate
from jaxcar.results import subjects
from jaxcar.results.fit import Fit
from jaxcar.results.geography import area_column, area_labels, area_names, is_region, map_shapes, named_column
from jaxcar.results.parts import Parts, has_slopes
from jaxcar.results.subjects import STATISTICS, Subject
from jaxcar.results.table_subjects import table_subject

if TYPE_CHECKING:
    from jaxcar.results import MethodComparison


def plot_map(
    fit: Fit,
    parts: Parts,
    what: str | pd.DataFrame | pd.Series = "risk",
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
    ax: Any = None,
    column: Hashable | None = None,
    data: pd.DataFrame | None = None,
    per: float | None = None,
    unit: str | None = None,
    label: str | None = None,
    scheme: scales.Scheme | None = None,
    k: int = 5,
    crs: Any = None,
    extent: Any = None,
    insets: bool = True,
    outlines: Any = None,
    **style: Any,
) -> Any:
    """`jaxcar.plot.plot_map` describes the options."""
    shapes = map_shapes(parts, geometry, id)
    options = {"slope": slope, "show": show, "period": period, "column": column, "data": data, "per": per, "unit": unit}
    show = _statistic(fit, parts, what, options)
    if threshold is not None and show != "exceedance":
        raise InputError("threshold= belongs to a map of exceedance. To move the centre of a scale, use reference=.")
    centre = reference if threshold is None else threshold
    outlines = named_column(parts, outlines, geometry, shapes)
    if isinstance(outlines, pd.Series):
        outlines = dissolve(shapes, outlines)

    if not isinstance(what, str):
        subject = table_subject(
            fit, parts, what, column, data, centre, show, period, per, unit, shapes.index.name or "id"
        )
        if (name := subject.table.index.names[0]) != shapes.index.name and is_region(parts, name):
            shapes = dissolve(shapes, named_column(parts, name))
    elif what == "residuals":
        subject = subjects.residual_subject(fit, parts, centre)
    elif what == show:
        subject = subjects.risk_subject(fit, parts, centre, period, per, unit)
    else:
        subject = subjects.effect_subject(fit, parts, what, slope, show == "deviation", centre, period)
    layer = subject.layer(shapes, show, limits).classified(scheme, k, **style.pop("classification_kwds", {}))
    layer = replace(layer, title=layer.title if title is None else title, label=layer.label if label is None else label)
    return draw(Basemap.of(shapes, crs, extent, insets, outlines, ax), layer, ax, legend, style)


def _statistic(fit: Fit, parts: Parts, what: Any, options: dict[str, Any]) -> str | None:
    """What is shown of the quantity, once the options are known to suit the map."""
    show = options["show"]
    choices: tuple[str, ...] = ()
    if isinstance(what, pd.DataFrame | pd.Series):
        kind, unused, choices = "a table", ["slope"], ("mean", "significance", "uncertainty")
    elif isinstance(what, str) and what in ("risk", "residuals", *STATISTICS):
        kind, unused = (
            repr(what),
            ["slope", "show", "column", "data"] + ["period", "per", "unit"] * (what == "residuals"),
        )
    elif parts.matching_terms(what):
        kind, unused, choices = "a term", ["column", "data", "per", "unit"], ("mean", "deviation", *STATISTICS)
    else:
        maps = ("risk", *STATISTICS, "residuals", *fit.terms)
        raise InputError(f"There is no map {what!r}. Choose from {first_few(maps, 20)}, or give a table by area.")
    if given := next((name for name in unused if options[name] is not None), None):
        home = {"column": "a table", "data": "a table", "per": "rates", "unit": "rates"}
        example = home.get(given, "a term, such as plot_map('svc(id)')")
        raise InputError(f"{given}= belongs to the map of {example}, not to {kind}.")
    if show not in (None, *choices):
        raise InputError(f"show is {show!r}. Choose from {first_few(choices)}.")
    return show if choices else what


def plot_trends(
    fit: Fit,
    parts: Parts,
    areas: Any,
    what: Any,
    per: float | None,
    unit: str | None,
    title: str | None,
    ax: Axes | None,
) -> Axes:
    subject = _over_time(fit, parts, what, per, unit)
    codes, ids = subject.table.index.get_level_values(0).factorize()
    if areas is None and len(ids) > MOST_BANDS:
        raise InputError(f"There are {len(ids):,} areas. Choose a few, as in plot_trends([{first_few(ids[:2])}]).")
    wanted = ids if areas is None else list(areas) if pd.api.types.is_list_like(areas) else [areas]
    if not len(wanted):
        raise InputError(f"areas is empty. Choose some from {first_few(ids)}.")
    chosen = locate(as_index(ids, "The results"), wanted, "areas", "the fit")
    by_area = parts.description.areas is not None and subject.table.index.names[0] == area_column(parts)
    labels = area_labels(ids, area_names(parts)) if by_area else list(ids)
    lines = {}
    for position in chosen:
        table = subject.table[codes == position][["mean", "q2.5", "q97.5"]].droplevel(0) * subject.per
        for name, each in _split(table).items():
            lines[", ".join(filter(None, [literal(labels[position]), name]))] = each
    centre = None if subject.centre is None else subject.centre * subject.per
    return curves(lines, True, centre, literal(subject.name), literal(subject.title) if title is None else title, ax)


def _over_time(fit: Fit, parts: Parts, what: Any, per: float | None, unit: str | None) -> Subject:
    if isinstance(what, pd.DataFrame):
        subject = table_subject(fit, parts, what, None, None, None, None, None, per, unit, None)
        if subject.table.index.nlevels == 1 or "q2.5" not in subject.table:
            raise InputError("A table of trends needs intervals by area and period: fit.aggregate(['id', 'year']).")
        return subject
    if not isinstance(what, str) or what != "risk":
        subjects.refuse_unit(per, unit, "a term")
        if (term := parts.term(what)[1]).levels.nlevels == 1 or not subjects.is_by_area(parts, term):
            raise InputError(f"{term.name} is not by area and period. See plot_effect or plot_map.")
        table = fit.effects(term.name)
        return Subject(table, subjects.effect_name(parts), f"Effect of {term.name}")
    if parts.description.periods is None:
        raise InputError(
            "No term of this fit has a time column. Give the table of trends: what=fit.aggregate(['id', 'year'])."
        )
    return subjects.risk_subject(fit, parts, None, "all", per, unit)


def plot_effect(fit: Fit, parts: Parts, text: str, title: str | None, ax: Axes | None) -> Axes:
    term = parts.term(text)[1]
    if term.spatial:
        raise InputError(f"The levels of {term.name} are areas. See fit.plot_map({text!r}).")
    table, name = fit.effects(term.name), subjects.effect_name(parts)
    groups = re.findall(r"(?:^|:)iid\(([^)]*)\)", term.name)
    unordered = {part.strip(" `") for text in groups for part in re.split("[:,]", text)}
    ordered = [k for k, column in enumerate(term.levels.names) if column not in unordered]
    joined = bool(ordered)
    if joined and ordered[0]:  # along the margin that has an order
        table = table.swaplevel(0, ordered[0])
    if has_slopes(term) and term.by is None:
        name = "deviation of the slope"
    title = literal(f"Effect of {term.name}") if title is None else title
    return curves(_split(table), joined, 0.0, literal(name), title, ax)


def _split(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """A table on the first level of the index, for each combination of the others."""
    if table.index.nlevels == 1:
        return {"": table}
    codes, others = table.index.droplevel(0).factorize()
    table = table.set_axis(table.index.get_level_values(0))
    return {name: table[codes == k] for k, name in enumerate(level_names(others))}


def plot_trace(fit: Fit, parts: Parts, names: str | Sequence[str] | None = None, *, ax: Any = None) -> np.ndarray:
    if not parts.has_chains:
        raise InputError("A Laplace fit has no chains to trace: its draws are independent. Use method='nuts'.")
    summary = fit.summary()
    chosen = list(summary.index if names is None else [names] if isinstance(names, str) else names)
    if not chosen or not set(chosen) <= set(summary.index):
        raise InputError(f"names is {names!r}. Choose parameters from {first_few(summary.index, 40)}.")
    divergent = np.nonzero(parts.posterior.sample_stats.get("diverging", np.zeros((0, 0))))[1]
    return diagnostics.traces([(name, fit.draws(name)) for name in chosen], summary, divergent, ax)


def plot_methods(comparison: "MethodComparison", *, ax: Axes | None = None) -> Axes:
    """Laplace against NUTS: differences of means across, ratios of standard deviations up. Agreement is (0, 1).

    Args:
        comparison: from `jaxcar.compare_methods`. `comparison.plot()` is the same call.
        ax: the axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        jc.plot.plot_methods(jc.compare_methods("deaths ~ bym2(id)", areas, family="poisson", exposure="expected"))
    """
    if not hasattr(comparison, "nuts"):
        raise InputError(f"plot_methods takes the result of jaxcar.compare_methods, not {type(comparison).__name__}.")
    return diagnostics.agreement(comparison.areas, comparison.parameters, comparison.seconds, ax)
