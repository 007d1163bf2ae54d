"""The part of `Fit` that predicts, combines rows, and judges the model."""

import warnings
from functools import cached_property

import pandas as pd

from jaxcar.errors import FitWarning
from jaxcar.results import answers, criteria, validation
from jaxcar.results.criteria import Pointwise
from jaxcar.results.fit_tables import FitTables
from jaxcar.results.groups import Columns, Weights
from jaxcar.results.loo import Loo, leave_one_out


class FitAnswers(FitTables):
    def predict(self, data: pd.DataFrame, threshold: float | None = None) -> pd.DataFrame:
        """The table of `fitted` for new rows, without refitting.

        Args:
            data: the formula's columns, and any exposure or trials. It may hold any area of the graph, new groups and
                future periods. A response is ignored.
            threshold: a risk, which adds the column `exceedance`.

        Returns:
            A row for each row of `data`, on its index.

        Raises:
            InputError: for an unknown area, an unseen category of a covariate, or a missing column.

        Example:
            fit.predict(panel[panel["year"] == 2020].assign(year=2021))
        """
        return answers.predict(self._parts, self.fitted(threshold), data, threshold)

    def aggregate(
        self,
        by: Columns,
        weights: Weights = None,
        data: pd.DataFrame | None = None,
        threshold: float | None = None,
    ) -> pd.DataFrame:
        """Totals and standardised rates, from the joint posterior.

        Args:
            by: a column or a list of them, or None for one row in all.
            weights: a column; or a standard population, as a Series whose index is named after the columns of its
                strata. By default, the exposure or trials.
            data: rows as for `predict`. By default, the fitted table.
            threshold: a risk, which adds the column `exceedance`.

        Returns:
            A row for each group, with the `risk_` columns of its weighted mean risk and the `count_` columns of its
            weighted sum, which allows for any structural zeros.

        Example:
            fit.aggregate("id", weights="standard_population")
        """
        return answers.aggregate(self._parts, self.fitted(threshold), by, weights, data, threshold)

    def contrast(self, a: pd.DataFrame, b: pd.DataFrame, by: Columns = None, weights: Weights = None) -> pd.DataFrame:
        """Compare the weighted mean risks of two tables, from the joint posterior.

        Args:
            a: rows as for `predict`.
            b: the rows to compare them with.
            by: a column or a list of them, with the same groups in both tables. By default, one row in all.
            weights: a column of both, or a Series as for `aggregate`. By default, the exposure or trials.

        Returns:
            A row for each group: the `ratio_` columns of a over b, the `difference_` columns of a less b, and
            `prob_positive`, the probability that a's risk is the higher.

        Example:
            fit.contrast(panel[panel["year"] == 2020], panel[panel["year"] == 2010], by="id")
        """
        return answers.contrast(self._parts, self._fitted, a, b, by, weights)

    def cross_validate(self, leave_out: Columns = "row", *, seed: int = 0) -> pd.DataFrame:
        """Predict each response from the others, without refitting.

        Args:
            leave_out: `"row"`; a column or several, for all the rows that share a row's values there; or
                `"neighbours"`, for all the rows of its area and of the areas beside it.
            seed: for the PIT of a count, which is drawn between the probabilities of less and of no more.

        Returns:
            A row for each observed row, on the data's index: `log_score`, the log predictive density; `pit`, uniform if
            the model is right; and the predicted `eta_mean` and `eta_sd`.

        Warns:
            FitWarning: naming the rows where the approximation fails. `.attrs["unreliable"]` lists them all.

        Example:
            fit.cross_validate("year")["log_score"].sum()
        """
        scores = validation.left_out(self._parts, leave_out)
        table = validation.table(self._parts, scores, seed)
        _warn(validation.cautions(self._parts, scores))
        return table

    def criteria(self, *, loo: bool = True) -> pd.Series:
        """DIC, WAIC and LOO. Prefer LOO, which takes the score of `cross_validate` where importance sampling fails.

        Args:
            loo: False leaves out LOO, which needs draws and takes most of the time.

        Returns:
            `dic`, `waic` and `loo` on the deviance scale, so lower is better; the effective parameters of each;
            `high_pareto_k`; and after Laplace, `log_marginal_likelihood`.

        Warns:
            FitWarning: naming the rows where WAIC or LOO is unreliable.

        Example:
            fit.criteria()[["loo", "p_loo"]]
        """
        table = criteria.table(self._parts, self._pointwise, self._loo if loo else None)
        _warn(criteria.waic_caution(self._parts, self._pointwise))
        _warn(criteria.loo_caution(self._parts, self._loo) if loo else [])
        return table

    @cached_property
    def _pointwise(self) -> Pointwise:
        return criteria.pointwise(self._parts, self._fitted["eta_mean"].to_numpy())

    @cached_property
    def _loo(self) -> Loo:
        return leave_one_out(self._parts)


def _warn(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=3)
