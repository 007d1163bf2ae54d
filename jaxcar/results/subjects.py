"""What a picture shows: the posterior of one quantity in each area, and the words for it."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from geopandas import GeoSeries

from jaxcar.drawing import scales
from jaxcar.drawing.maps import Layer, by_panel
from jaxcar.drawing.text import literal
from jaxcar.drawing.ticks import number
from jaxcar.errors import InputError, first_few
from jaxcar.model.description import TermDescription
from jaxcar.results import tables
from jaxcar.results.areas import area_risks, in_period
from jaxcar.results.geography import area_column
from jaxcar.results.groups import group_rows
from jaxcar.results.parts import Parts, has_slopes

if TYPE_CHECKING:
    from jaxcar.results import Fit

STATISTICS = ("significance", "exceedance", "uncertainty")


@dataclass(frozen=True)
class Subject:
    table: pd.DataFrame
    """By id, or by id and period: the summary columns, and `exceedance`, the probability of lying above the centre."""
    name: str
    """The quantity with its unit, for a legend."""
    title: str
    centre: float | None = 0.0
    log: bool = False
    per: float = 1
    """What the figures are multiplied by when they are shown."""
    estimate: str = "posterior mean"
    """What the column `mean` holds, if the name does not say."""
    probability: bool = False

    @property
    def level(self) -> str:
        """The centre, as it is shown."""
        return number(scales.times(self.centre or 0.0, self.per))

    def in_periods(self, period: Any) -> "Subject":
        """One period, a list of them, or "all"."""
        index = self.table.index
        periods = index.get_level_values(1) if index.nlevels > 1 else None
        table = self.table[np.any([in_period(periods, each) for each in _listed(periods, period)], axis=0)]
        if _several(period):
            return replace(self, table=table)
        return replace(self, table=table.droplevel(1), title=f"{self.title}, {period}")

    def layer(self, shapes: GeoSeries, show: str | None = None, limits: scales.Limits = None) -> Layer:
        table, name, title = self.table, self.name, self.title
        level = self.level + (f" {scales.rate_unit(self.per, None)}" if self.per != 1 else "")
        if show == "significance":
            sides = 1.0 + (table["q2.5"] > self.centre) - (table["q97.5"] < self.centre)
            values, panels = by_panel(sides.where(table["q2.5"].notna()), shapes)
            scale = scales.significance(scales.times(self.centre or 0.0, self.per))
            label, title = "95% credible interval", f"{title}: where it differs from {level}"
        elif show == "exceedance":
            (values, panels), scale = by_panel(table["exceedance"], shapes), scales.probability()
            label, title = f"P({name} > {self.level})", f"{title}: probability that it is above {level}"
        elif show == "uncertainty":
            values, panels = by_panel(table["sd"], shapes)
            values, scale = scales.continuous(values, None, False, limits, self.per)
            label, title = f"{name} (posterior sd)", f"{title}: uncertainty"
        else:
            values, panels = by_panel(table["mean"], shapes)
            values, scale = scales.continuous(values, self.centre, self.log, limits, self.per)
            scale = scales.probability() if self.probability and limits is None else scale
            label = f"{name} ({self.estimate})" if self.estimate else name
        return Layer(values, panels, scale, literal(label), literal(title))


def as_risk(
    fit: "Fit", parts: Parts, table: pd.DataFrame, centre: float | None, per: float | None, unit: str | None
) -> Subject:
    """Risks, named as what they are: relative risks, rates in a unit that suits them, or a response's means."""
    reference = fit.reference
    response, option, recipe = parts.description.response, parts.family.size_option, parts.description.recipe
    if parts.family.ratio_name is None:
        refuse_unit(per, unit, f"a {parts.family.name} fit")
        return Subject(table, response, f"Estimated mean of {response}", centre)
    if reference == 1 and per is None and unit is None:
        return Subject(table, "relative risk", f"Relative risk of {response}", centre, log=True)
    if per is None:
        per = 100_000 if reference < 0.001 else 1000 if reference < 0.1 else 1
    per = scales.multiplier(per)
    if unit is None and recipe is not None and option in recipe.columns:
        unit = str(recipe.columns[option]) if per != 1 else f"unit of {recipe.columns[option]}"
    name = f"{response} {scales.rate_unit(per, unit)}".strip()
    return Subject(table, name, f"Rate of {response}", centre, log=True, per=per)


def refuse_unit(per: float | None, unit: str | None, what: str) -> None:
    if per is not None or unit is not None:
        raise InputError(f"per= and unit= are for rates, not for {what}. Leave them out.")


def risk_subject(
    fit: "Fit", parts: Parts, centre: float | None, period: Any, per: float | None, unit: str | None
) -> Subject:
    periods = parts.description.periods
    centre = fit.reference if centre is None else centre
    if _several(period):
        fitted, chosen = fit.fitted(centre), [in_period(periods, each) for each in _listed(periods, period)]
        assert periods is not None
        labels = periods[[rows.argmax() for rows in chosen]].unique()
        each = [area_risks(parts, fitted, centre, label) for label in labels]
        table, when = pd.concat(each).set_index(labels.repeat(list(map(len, each))), append=True), ""
    else:
        table = fit.risks(centre, period=period)
        when = _over_all(periods) if period is None else f", {period}"
    subject = as_risk(fit, parts, table.rename(columns=lambda name: name.removeprefix("risk_")), centre, per, unit)
    return replace(subject, title=subject.title + when)


def standardised_subject(
    fit: "Fit", parts: Parts, weights: Any, centre: float | None, period: Any, per: float | None, unit: str | None
) -> Subject:
    """As `risk_subject`, but with each area's rows weighted as in `aggregate`.

    Such rates may all lie on one side of the crude rate, so the centre is their own mean, weighted by exposure.
    """
    area, periods = area_column(parts), parts.description.periods
    if centre is None:
        means = fit.aggregate(area, weights)["risk_mean"]
        rows = group_rows(parts, parts.table(), area)[0]
        centre = float(np.average(means.iloc[rows], weights=np.nan_to_num(np.asarray(parts.family.size(), float))))
    table = fit.aggregate([area] if period is None or periods is None else [area, periods.name], weights, None, centre)
    subject = as_risk(fit, parts, table.rename(columns=lambda name: name.removeprefix("risk_")), centre, per, unit)
    subject = as_standardised(subject)
    if period is not None:
        return subject.in_periods(period)
    return replace(subject, title=subject.title + _over_all(periods))


def as_standardised(subject: Subject) -> Subject:
    return replace(subject, title=f"Standardised {subject.title[0].lower()}{subject.title[1:]}")


def _over_all(periods: pd.Index | None) -> str:
    return ", all periods" if periods is not None and periods.nunique() > 1 else ""


def residual_subject(fit: "Fit", parts: Parts, centre: float | None) -> Subject:
    table, title = fit.residuals(by_area=True).to_frame("mean"), f"Residuals of {parts.description.response}"
    return Subject(table, "Pearson residual", title, centre or 0.0, estimate="")


def effect_subject(
    fit: "Fit", parts: Parts, text: str, slope: str | None, deviation: bool, centre: float | None, period: Any
) -> Subject:
    position, term = parts.term(text)
    if not is_by_area(parts, term):
        raise InputError(f"The levels of {term.name} are not areas, so it has no map. See fit.plot_effect({text!r}).")
    slope = _slope(term, slope)
    marginals = parts.posterior.marginals
    # A varying intercept is mapped like any other effect: about zero.
    total = f"total_{position}" in marginals and slope != "Intercept" and not deviation
    table = fit.effects(term.name)
    if total:
        table = table.filter(like="total_").rename(columns=lambda name: name.removeprefix("total_"))
    table["exceedance"] = tables.tail(marginals[f"{'total' if total else 'effect'}_{position}"], centre or 0.0)
    table = table.iloc[term.slopes.index(slope) :: len(term.slopes)].set_axis(term.levels)

    name, title = effect_name(parts), f"Effect of {term.name}"
    if term.by is not None and not total:
        title += f", {slope}"
    elif slope != "Intercept":
        name, title = (
            ("slope", f"Local slope of {slope}")
            if total
            else ("deviation", f"Local slope of {slope}, less its coefficient")
        )
    subject = Subject(table, name, title, centre or 0.0)
    if period is None and term.levels.nlevels > 1:
        periods = term.levels.unique(1)
        if len(periods) > 1:
            raise InputError(
                f"{term.name} changes over time. Choose period= from {first_few(periods, 20)}, or period='all'."
            )
        period = periods[0]
    return subject if period is None else subject.in_periods(period)


def effect_name(parts: Parts) -> str:
    ratio = parts.family.ratio_name
    return f"effect on {parts.description.response}" if ratio is None else f"log {ratio.replace('_', ' ')}"


def is_by_area(parts: Parts, term: TermDescription) -> bool:
    return term.spatial or (parts.description.areas is not None and term.levels.names[0] == area_column(parts))


def _several(period: Any) -> bool:
    return pd.api.types.is_list_like(period) or (isinstance(period, str) and period == "all")


def _listed(periods: pd.Index | None, period: Any) -> list[Any]:
    if pd.api.types.is_list_like(period):
        if not (listed := list(period)):
            raise InputError("period is empty. List some periods, or use period='all'.")
        return listed
    return list(periods.factorize(sort=True)[1]) if periods is not None and _several(period) else [period]


def _slope(term: TermDescription, slope: str | None) -> str:
    if slope is None and len(term.slopes) == 1:
        return term.slopes[0]
    if not has_slopes(term):
        raise InputError(f"{term.name} has no slopes. Leave out slope=.")
    found = np.flatnonzero([name.strip("`") == str(slope).strip("`") for name in term.slopes])
    if slope is None or not found.size:
        raise InputError(f"Choose slope= from {first_few(term.slopes, 20)} for a map of {term.name}.")
    return term.slopes[found[0]]
