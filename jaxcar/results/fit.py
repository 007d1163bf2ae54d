"""The result of `jaxcar.fit`, with its pictures and files. Its tables and answers come from its base classes."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcar.inference.posterior import Posterior
from jaxcar.model.description import Description
from jaxcar.model.families import Family
from jaxcar.results import display, export
from jaxcar.results.derived import with_derived
from jaxcar.results.fit_answers import FitAnswers
from jaxcar.results.parts import Parts, without_shapes

if TYPE_CHECKING:
    from geopandas import GeoSeries
    from matplotlib.axes import Axes


class Fit(FitAnswers):
    """A fitted model, by either method. `jaxcar.fit` and `jaxcar.load` make one.

    Every table and array that it returns is a copy.
    """

    def __init__(
        self,
        description: Description,
        family: Family,
        posterior: Posterior,
        geometry: "GeoSeries | None" = None,
        data: pd.DataFrame | None = None,
    ) -> None:
        self._parts = Parts(description, family, posterior, geometry, None if data is None else without_shapes(data))

    def with_geometry(self, geometry: "GeoSeries") -> "Fit":
        """The same fit with polygons, for its maps and its file.

        Args:
            geometry: the polygons, indexed by area id.

        Returns:
            A new `Fit`, which shares this one's posterior.

        Example:
            fit.with_geometry(shapes.set_index("id").geometry).plot_map()
        """
        parts = self._parts
        if parts.description.areas is None:
            return self
        return Fit(parts.description, parts.family, parts.posterior, geometry.copy(), parts.data)

    def to_arviz(self, *, effects: bool = True, log_likelihood: bool = True) -> Any:
        """The draws, labelled for ArviZ.

        Args:
            effects: False leaves out the terms' effects, which are large.
            log_likelihood: False leaves out that group and `posterior_predictive`.

        Returns:
            An `InferenceData` under ArviZ 0.x, and a `DataTree` from ArviZ 1 on. Only NUTS has `sample_stats`, so
            `arviz.bfmi` and `arviz.plot_energy` have nothing to read after Laplace.

        Example:
            arviz.summary(fit.to_arviz(effects=False))
        """
        return export.to_arviz(self._parts, effects, log_likelihood)

    def plot_map(self, what: "str | pd.DataFrame | pd.Series" = "risk", **options: Any) -> Any:
        """Map the fit, or a table of its results.

        Args:
            what: "risk", "significance", "exceedance", "uncertainty", "residuals", a term, or a table by area.
            options: `threshold`, `slope`, `period`, `geometry`, `ax` and the others of `jaxcar.plot.plot_map`.

        Returns:
            The axes, or an array of them for a grid of periods.

        Example:
            fit.plot_map(fit.aggregate("id", weights="standard_population"))
        """
        from jaxcar.results import plots

        return plots.plot_map(self, self._parts, what, **options)

    def plot_trends(
        self,
        areas: Any = None,
        what: "str | pd.DataFrame" = "risk",
        *,
        per: float | None = None,
        unit: str | None = None,
        title: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw some areas' posterior means over time, with 95% bands.

        Args:
            areas: one id or several. By default all, if there are at most eight.
            what: "risk", a term that changes over time, or a table by area and period from `aggregate` or `contrast`.
            per: what rates are stated per. By default 1,000 or 100,000, as suits them.
            unit: what the exposure counts, such as "people". By default, the name of its column.
            title: in place of the default.
            ax: the axes to draw on. By default, new ones.

        Returns:
            The axes.

        Example:
            fit.plot_trends(["37009", "37021"])
        """
        from jaxcar.results import plots

        return plots.plot_trends(self, self._parts, areas, what, per, unit, title, ax)

    def plot_effect(self, term: str, *, title: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw a smooth, a walk or the effects of groups, with 95% intervals.

        Args:
            term: one of `terms`. With `by=` or in a product, it has a curve for each level of its second column.
            title: in place of the default.
            ax: the axes to draw on. By default, new ones.

        Returns:
            The axes.

        Example:
            fit.plot_effect("s(x)")
        """
        from jaxcar.results import plots

        return plots.plot_effect(self, self._parts, term, title, ax)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        threshold: float | None = None,
        names: "str | pd.Series | None" = None,
        maps: bool = True,
        **options: Any,
    ) -> None:
        """Write the model, its warnings, tables and maps as one offline page.

        Args:
            path: the HTML file. An earlier one stays whole until the new one is.
            title: the page's heading.
            threshold: the risk whose exceedance is shown. By default, `reference`.
            names: the areas' names, as a column of the data or a Series by id. By default, a column called "name".
            maps: False leaves out the pictures.
            options: `per`, `unit`, `geometry`, `id`, `crs`, `extent`, `insets`, `outlines`, `scheme` and `k`, as for
                `jaxcar.plot.plot_map`; and `weights`, as for `aggregate`, for standardised rates.

        Example:
            fit.report("report.html", title="Lung cancer")
        """
        from jaxcar.results.report import write_report

        write_report(self, self._parts, path, title, threshold, names, maps, **options)

    def plot_trace(self, names: str | Sequence[str] | None = None, *, ax: Any = None) -> np.ndarray:
        """Draw the chains of a NUTS fit.

        Args:
            names: one parameter or several. By default, all.
            ax: one axes for each. By default, new ones.

        Returns:
            An array of the axes.

        Example:
            fit.plot_trace("bym2(id).sigma")
        """
        from jaxcar.results import plots

        return plots.plot_trace(self, self._parts, names, ax=ax)

    def save(self, path: str | os.PathLike[str], *, draws: bool = True, data: bool = True) -> None:
        """Write one netCDF file for `jaxcar.load`. An earlier file stays whole until the new one is.

        Args:
            path: the file.
            draws: False leaves out a Laplace fit's joint draws, which take time to make and most of the file.
                Predictions and totals need them.
            data: False leaves out the fitted table, whose columns `aggregate` reads, but not the responses.

        Example:
            fit.save("lung.nc")
        """
        from jaxcar.results.storage.write import save

        save(self._parts, path, draws, data)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_parts": with_derived(self._parts)}

    def __repr__(self) -> str:
        return display.as_text(self._parts, self._summary)

    def _repr_html_(self) -> str:
        return display.as_html(self._parts, self._summary)


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a saved fit. This runs no code from the file, and evaluates no formula.

    Args:
        path: a file that `Fit.save` wrote, in this release or an earlier one.

    Returns:
        The `Fit`, with the same tables, draws and maps.

    Raises:
        InputError: if the file is damaged, is not a fit, or needs a newer jaxcar.

    Example:
        jc.load("lung.nc").predict(next_year)
    """
    from jaxcar.results.storage.read import read

    parts = read(path)
    return Fit(parts.description, parts.family, parts.posterior, parts.geometry, parts.data)
