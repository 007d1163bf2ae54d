"""The part of `Fit` that describes the model and its posterior: attributes, tables and draws."""

from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcar.errors import InputError, Option
from jaxcar.graph import Graph
from jaxcar.results import areas, draws, residuals, tables
from jaxcar.results.geweke import geweke_scores
from jaxcar.results.parts import Parts

if TYPE_CHECKING:
    from geopandas import GeoSeries


class FitTables:
    _parts: Parts

    @property
    def formula(self) -> str:
        """As it was given. For a NumPyro function, its name and its sites."""
        return self._parts.description.formula

    @property
    def family(self) -> str:
        """The likelihood's name, such as `poisson`."""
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
    def columns(self) -> dict[str, str]:
        """The column that each of `exposure`, `trials` and `se` named, if it was given."""
        recipe = self._parts.description.recipe
        return {} if recipe is None else dict(recipe.columns)

    @property
    def graph(self) -> Graph | None:
        """The areas' neighbours, if the fit had any."""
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
        """The posterior of the coefficients and hyperparameters.

        Args:
            geweke: after NUTS, whether to add the Geweke score of the worst chain.

        Returns:
            A row for each parameter, with `mean`, `sd`, `q2.5`, `q50` and `q97.5`. NUTS adds `ess_bulk`, `ess_tail`
            and `r_hat`.

        Example:
            fit.summary().loc["bym2(id).phi"]
        """
        table = _copy(self._summary)
        if geweke:
            if not self._parts.has_chains:
                raise InputError(
                    "The Geweke score tests Markov chains, and this fit has none. Use " + Option("method", "nuts") + "."
                )
            table["geweke"] = geweke_scores(self._parts.parameter_draws())
        return table

    def ratios(self) -> pd.DataFrame:
        """The posterior of exp(coefficient): relative risks or odds ratios.

        Returns:
            A row for each coefficient, with the columns of `summary`. The intercept's row is the baseline.

        Example:
            fit.ratios().loc["poverty", ["q2.5", "q97.5"]]
        """
        return tables.ratios(self._parts)

    def fitted(self, threshold: float | None = None) -> pd.DataFrame:
        """The posterior in each row of the data, be its response observed or blank.

        Args:
            threshold: a risk, which adds the column `exceedance`: the probability that the row's risk is above it.

        Returns:
            On the data's index: `eta_mean` and `eta_sd` on the link scale, the `risk_` columns of its inverse link,
            and `fitted_mean`, the expected response.

        Example:
            data.join(fit.fitted(threshold=1.5))
        """
        table = _copy(self._fitted)
        if threshold is not None:
            level = tables.on_link_scale(self._parts.family, threshold)
            table["exceedance"] = tables.tail(self._parts.posterior.marginals["eta"], level)
        return table

    def risks(self, threshold: float | None = None, *, period: Hashable | None = None) -> pd.DataFrame:
        """Each area's risk: the average over its rows, weighted by exposure or trials.

        Args:
            threshold: a risk, which adds the column `exceedance`.
            period: to average only the rows of one period.

        Returns:
            A row for each area that has rows, by id, with the `risk_` columns of `fitted`.

        Example:
            fit.risks(period=2020).nlargest(10, "risk_mean")
        """
        return areas.area_risks(self._parts, self.fitted(threshold), threshold, period)

    def effects(self, term: str) -> pd.DataFrame:
        """The posterior of a term's effects, on the link scale.

        Args:
            term: one of `terms`, its text in the formula, or its kind if there is only one such.

        Returns:
            A row for each area or level, and for each period and slope that it has, with the columns of `summary`.
            Varying slopes also get `total_` columns, the deviation plus its coefficient, and `prob_positive`, the
            probability that this total is above zero.

        Example:
            fit.effects("rw1(year)")["mean"]
        """
        return _copy(tables.effects(self._parts, self._parts.term(term)[0]))

    def draws(self, name: str) -> np.ndarray:
        """Joint draws from the posterior. After Laplace, the first call makes them.

        Args:
            name: a parameter, a term, `eta`, `risk` or `fitted`. `svc(id).total` gives total slopes.

        Returns:
            Shape (chain, draw, ...). A term's further axes are its levels and then its slopes, if any.

        Example:
            (fit.draws("poverty") > 0).mean()
        """
        return draws.named_draws(self._parts, name)

    def posterior_predictive(self, *, seed: int = 0) -> np.ndarray:
        """New responses for the fitted rows, one for each draw of `eta`.

        Args:
            seed: the same seed gives the same numbers.

        Returns:
            Shape (chain, draw, row), with NaN where the exposure is blank.

        Example:
            zeros = (fit.posterior_predictive() == 0).sum(axis=2)
        """
        return draws.posterior_predictive(self._parts, seed)

    def residuals(self, kind: str = "pearson", *, by_area: bool = False) -> pd.Series:
        """The response less `fitted_mean`.

        Args:
            kind: `pearson` divides by the response's standard deviation, and `response` does not.
            by_area: whether to pool each area's rows, and index by id.

        Returns:
            A value for each row, on the data's index, with NaN in blank and censored rows.

        Example:
            fit.residuals(by_area=True).abs().nlargest(5)
        """
        return residuals.residuals(self._parts, self._fitted, kind, by_area)

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return tables.summary(self._parts)

    @cached_property
    def _fitted(self) -> pd.DataFrame:
        return tables.fitted(self._parts)


def _copy(table: pd.DataFrame) -> pd.DataFrame:
    """With labels of its own too, since their names can be set in place."""
    table = table.copy()
    table.index, table.columns = table.index.copy(), table.columns.copy()
    return table
