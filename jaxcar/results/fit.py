"""The result of `jaxcar.fit`."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcar.errors import InputError
from jaxcar.graph import Graph
from jaxcar.inference.posterior import Posterior
from jaxcar.model.description import Description
from jaxcar.model.families import Family
from jaxcar.results import areas, display, draws, tables
from jaxcar.results.geweke import geweke_scores
from jaxcar.results.parts import Parts

if TYPE_CHECKING:
    from geopandas import GeoSeries


class Fit:
    """A fitted model, by either method. `jaxcar.fit` and `jaxcar.load` make one.

    Every table and array that it returns is a copy.
    """

    def __init__(
        self, description: Description, family: Family, posterior: Posterior, geometry: "GeoSeries | None" = None
    ) -> None:
        self._parts = Parts(description, family, posterior, geometry)

    @property
    def formula(self) -> str:
        return self._parts.description.formula

    @property
    def family(self) -> str:
        return self._parts.family.name

    @property
    def method(self) -> str:
        """`laplace` or `nuts`."""
        return self._parts.posterior.method

    @property
    def terms(self) -> tuple[str, ...]:
        """The names that `effects` takes."""
        return tuple(term.name for term in self._parts.description.terms)

    @property
    def priors(self) -> dict[str, str]:
        """The priors in force, as text."""
        return dict(self._parts.description.priors)

    @property
    def graph(self) -> Graph | None:
        return self._parts.description.graph

    @property
    def geometry(self) -> "GeoSeries | None":
        """The areas' polygons, indexed by id."""
        return None if self._parts.geometry is None else self._parts.geometry.copy()

    @property
    def warnings(self) -> tuple[str, ...]:
        """Why the fit should not be trusted as it stands, if anything."""
        return tuple(self._parts.posterior.warnings)

    @property
    def details(self) -> dict[str, str | int | float]:
        """How the run went: the device, the seed, the seconds, and the engine's own counts."""
        return dict(self._parts.posterior.details)

    @property
    def thinning(self) -> int:
        """Rows and effects keep draws 0, `thinning`, 2 `thinning`, ... of those that the parameters keep."""
        return self._parts.draws.thinning

    @property
    def reference(self) -> float:
        """The risk that maps compare with: 1 where the exposure looks like expected counts, else the overall risk."""
        return areas.reference(self._parts, self._fitted)

    def summary(self, *, geweke: bool = False) -> pd.DataFrame:
        """A row for each parameter. After NUTS, `geweke` adds the Geweke score of the worst chain."""
        table = _copy(self._summary)
        if geweke:
            if not self._parts.has_chains:
                raise InputError("The Geweke score tests Markov chains, and this fit has none. Use method='nuts'.")
            table["geweke"] = geweke_scores(self._parts.parameter_draws())
        return table

    def ratios(self) -> pd.DataFrame:
        """The posterior of exp(coefficient): relative risks or odds ratios. The intercept's row is the baseline."""
        return tables.ratios(self._parts)

    def fitted(self, threshold: float | None = None) -> pd.DataFrame:
        """A row for each row of the data, on its index. A threshold adds `exceedance`, P(risk > threshold)."""
        table = _copy(self._fitted)
        if threshold is not None:
            level = tables.on_link_scale(self._parts, threshold)
            table["exceedance"] = tables.tail(self._parts.posterior.marginals["eta"], level)
        return table

    def risks(self, threshold: float | None = None, *, period: Any = None) -> pd.DataFrame:
        """The risk columns of `fitted` by area id: of the average over an area's rows, or those in one period."""
        return areas.area_risks(self._parts, self.fitted(threshold), threshold, period)

    def effects(self, term: str) -> pd.DataFrame:
        """A row for each area or level of a term, and for each period and slope that it has.

        Varying slopes also get `total_` columns, the deviation plus its coefficient, and `prob_positive`, the
        probability that this total is above zero.
        """
        return _copy(tables.effects(self._parts, self._parts.term(term)[0]))

    def draws(self, name: str) -> np.ndarray:
        """Joint draws, shape (chain, draw, ...), of a parameter, a term, `eta`, `risk` or `fitted`.

        A term's axes are its levels and then its slopes, if any; `svc(id).total` gives total slopes.
        """
        return draws.named_draws(self._parts, name)

    def posterior_predictive(self, *, seed: int = 0) -> np.ndarray:
        """New responses, shape (chain, draw, row): one for each draw of `eta`. NaN where the exposure is blank."""
        return draws.posterior_predictive(self._parts, seed)

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return tables.summary(self._parts)

    @cached_property
    def _fitted(self) -> pd.DataFrame:
        return tables.fitted(self._parts)

    def __repr__(self) -> str:
        return display.as_text(self._parts, self._summary)

    def _repr_html_(self) -> str:
        return display.as_html(self._parts, self._summary)


def _copy(table: pd.DataFrame) -> pd.DataFrame:
    """With labels of its own too, since their names can be set in place."""
    table = table.copy()
    table.index, table.columns = table.index.copy(), table.columns.copy()
    return table
