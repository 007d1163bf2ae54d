"""Maps of any values by area: one, or a grid of them on one scale."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
import pandas as pd
from geopandas import GeoSeries
from matplotlib import colormaps, pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcar.drawing import legends, scales
from jaxcar.drawing.basemap import Basemap
from jaxcar.drawing.choropleth import paint
from jaxcar.drawing.shapes import area_geometry, column_by_id, on_map
from jaxcar.drawing.text import level_names, literal, wrapped
from jaxcar.errors import InputError, first_few

_WIDE = 1.25  # width over height, from which the legend goes below
_MOST_PANELS = 64


@dataclass(frozen=True)
class Layer:
    """What one picture shows."""

    values: Annotated[np.ndarray, "panels shapes"]
    panels: list[str] | None
    """The names of a grid's panels, or None for a single map."""
    scale: scales.Scale
    label: str
    title: str

    def classified(self, scheme: scales.Scheme | None, k: int, **options: Any) -> "Layer":
        if scheme is None:
            return self
        if self.scale.classes:
            raise InputError("A map of significance has its own classes. Leave out scheme=.")
        values, scale = scales.classify(self.values, self.scale, scheme, k, **options)
        return replace(self, values=values, scale=scale)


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
    ax: Any = None,
    per: float | None = None,
    unit: str | None = None,
    scheme: scales.Scheme | None = None,
    k: int = 5,
    crs: Any = None,
    extent: Any = None,
    insets: bool = True,
    outlines: Any = None,
    **style: Any,
) -> Any:
    """Map any values by area, such as raw SMRs or the slopes of a GWR.

    Args:
        values: a Series indexed by area id. A second level, such as the year, makes a grid of maps on one scale.
        geometry: a GeoDataFrame or GeoSeries. `id` names its column of ids.
        reference: the value from which the scale diverges. Without one, it runs from low to high.
        log: whether equal ratios to the reference get equal colour, in place of equal differences.
        label: the legend's text. By default, the name of the values.
        per: what the values are multiplied by, such as 100_000. By default they are shown as they are.
        limits, title, legend, ax, unit, scheme, k, crs, extent, insets, outlines, style: as for `plot_map`.

    Returns:
        The axes, or for a grid an array of them.

    Example:
        jc.plot.plot_values(areas.set_index("id")["income"], areas, scheme="quantiles")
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
    named = [name for name in values.index.names if name is not None and name in getattr(geometry, "columns", [])]
    values = areas_first(values, id or ("id" if "id" in values.index.names else next(iter(named), None)))
    shapes = area_geometry(geometry, id, values.index.names[0])
    placed, panels = by_panel(values, shapes)
    placed, scale = scales.continuous(placed, reference, log, limits, 1 if per is None else per)
    if label is None:
        label = literal(f"{'' if values.name is None else values.name} {scales.rate_unit(per, unit)}".strip())
    if isinstance(outlines, str) and (column := column_by_id(geometry, outlines, shapes.index.name)) is not None:
        outlines = column
    layer = Layer(placed, panels, scale, label, title).classified(scheme, k, **style.pop("classification_kwds", {}))
    return draw(Basemap.of(shapes, crs, extent, insets, outlines, ax), layer, ax, legend, style)


def areas_first(table: Any, level: Any) -> Any:
    """A Series or DataFrame with this level of its index in front."""
    names = list(table.index.names)
    if len(names) == 1 or level not in names:
        return table
    return table.reorder_levels(sorted(range(len(names)), key=lambda k: names[k] != level))


def by_panel(values: pd.Series, shapes: GeoSeries) -> tuple[np.ndarray, list[str] | None]:
    """The values of `Layer`, and its panels: one for each combination of the levels after the first."""
    if values.index.nlevels == 1:
        return on_map(values, shapes)[None], None
    codes, panels = values.index.droplevel(0).factorize(sort=True)
    if not 0 < len(panels) <= _MOST_PANELS:
        raise InputError(
            f"There would be {len(panels):,} maps, one for each of {first_few(panels)}. Choose 1 to {_MOST_PANELS}."
        )
    values = values.set_axis(values.index.get_level_values(0))
    return np.array([on_map(values[codes == k], shapes) for k in range(len(panels))]), level_names(panels)


def draw(
    basemap: Basemap,
    layer: Layer,
    ax: Any,
    legend: bool,
    style: dict[str, Any],
    new_figure: Callable[..., Figure] = pyplot.figure,
) -> Any:
    """The axes of a map, or an array of those of a grid."""
    style = dict(style)
    scale = replace(layer.scale, colours=colormaps.get_cmap(style.pop("cmap", layer.scale.colours)))
    proportion, shown = basemap.view.proportion, layer.values[:, basemap.visible]
    if ax is not None and np.size(ax) != len(layer.values):
        raise InputError(f"ax has {np.size(ax)} axes for {len(layer.values)} maps. Give one for each.")
    if layer.panels is None:
        if ax is None:
            height = np.clip(7 / proportion, 1.5, 6)
            size = (7.5, height + 1.5) if proportion > _WIDE else (max(height * proportion, 3) + 2, height + 0.5)
            ax = new_figure(figsize=size, layout="compressed").add_subplot()
        paint(ax, basemap, layer.values[0], scale, style)
        ax.set_title(wrapped(layer.title, legends.inches_across(ax) - (0 if proportion > _WIDE else 1.5)))
        if legend:
            legends.beside_map(ax, shown, scale, layer.label, proportion > _WIDE)
        return ax

    axes = _grid(len(layer.panels), proportion, layer.title, new_figure) if ax is None else list(np.ravel(ax))
    for panel, values, name in zip(axes, layer.values, layer.panels, strict=True):
        paint(panel, basemap, values, scale, style, min(legends.inches_across(panel) / min(7, 6 * proportion), 0.99))
        panel.set_title(name, fontsize="medium", pad=3)
    if legend:
        legends.below_grid(axes, shown, scale, layer.label)
    return np.array(axes)


def _grid(count: int, proportion: float, title: str, new_figure: Callable[..., Figure]) -> list[Axes]:
    """Panels that fill a page a little wider than it is high, with few gaps."""
    proportion = float(np.clip(proportion, 0.3, 4))
    choices = np.arange(1, count + 1)
    heights = np.ceil(count / choices)
    best = np.argmin(np.abs(np.log(choices * proportion / heights / 1.4)) + 2 * (choices * heights / count - 1))
    columns, rows = int(choices[best]), int(heights[best])
    width = min(10 / columns, 9 / rows * proportion, 5 * min(proportion, 1.4))
    size = max(columns * width, 5), rows * (width / proportion + 0.3) + 1.5
    figure = new_figure(figsize=size, layout="compressed")
    figure.suptitle(wrapped(title, size[0]))
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
