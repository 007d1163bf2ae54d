"""A table of results as the subject of a picture: which column, in which areas, on what scale."""

import re
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcar.drawing.maps import areas_first
from jaxcar.drawing.scales import multiplier, rate_unit
from jaxcar.errors import InputError, first_few
from jaxcar.results.areas import row_areas
from jaxcar.results.fit import Fit
from jaxcar.results.geography import area_column, is_region
from jaxcar.results.parts import Parts
from jaxcar.results.subjects import Subject, as_risk, as_standardised, refuse_unit
from jaxcar.results.tables import COLUMNS

_ESTIMATES = ("risk_mean", "ratio_mean", "log_score", "total_mean", "mean")
_SUMMARY = re.compile(r"(\w+_|)(mean|sd|q2\.5|q50|q97\.5)")
_WORDS = {"mean": "posterior mean", "sd": "posterior sd", "q2.5": "2.5%", "q50": "posterior median", "q97.5": "97.5%"}
_SCORES = {"log_score": "log predictive density", "pit": "probability integral transform"}


def table_subject(
    fit: Fit,
    parts: Parts,
    table: pd.DataFrame | pd.Series,
    column: Hashable | None,
    data: pd.DataFrame | None,
    centre: float | None,
    show: str | None,
    period: Any,
    per: float | None,
    unit: str | None,
    id: Hashable | None,
) -> Subject:
    """`id` is what the polygons call their ids, for a map."""
    table = table.to_frame("" if table.name is None else table.name) if isinstance(table, pd.Series) else table
    scores = any(name in table for name in _SCORES)
    standardised = table.attrs.get("standardised")
    table = _by_area(fit, parts, table, data, scores, id)
    column = _column(table, column)
    match = _SUMMARY.fullmatch(str(column))
    prefix, figure = match.groups() if match else (None, None)
    chosen = pd.DataFrame({name: table[f"{prefix}{name}"] for name in COLUMNS if match and f"{prefix}{name}" in table})
    chosen = chosen.assign(mean=table[column]) if match else table[[column]].set_axis(["mean"], axis=1)
    for needed in {"significance": ("q2.5", "q97.5"), "uncertainty": ("sd",)}.get(show or "", ()):
        if needed not in chosen:
            raise InputError(f"show={show!r} needs the {needed} of {column!r}, and the table has none. Leave it out.")

    subject = _described(fit, parts, chosen, str(column), prefix, centre, per, unit)
    if standardised and prefix == "risk_":
        subject = as_standardised(subject)
    if figure is not None and subject.estimate:
        subject = replace(subject, estimate=_WORDS[figure])
    if column == "prob_positive" and "difference_mean" in table:
        subject = replace(subject, title="Probability that the first risk is the higher")
    if figure == "sd":
        subject = replace(subject, centre=centre, log=False)
    if show == "significance" and subject.centre is None:
        if prefix != "risk_":
            raise InputError(f"Give reference=, the value that the intervals of {column!r} are set against.")
        subject = replace(subject, centre=fit.reference)
    if period is not None:
        subject = subject.in_periods(period)
    elif not scores and chosen.index.nlevels > 1 and len(periods := chosen.index.unique(1)) == 1:
        subject = subject.in_periods(periods[0])
    if scores:  # each area's mean over its rows
        levels = list(range(subject.table.index.nlevels)) if period is not None else [0]
        pooled = subject.table.groupby(level=levels if len(levels) > 1 else 0).mean()
        subject = replace(subject, table=pooled, estimate="mean of rows" if len(pooled) < len(subject.table) else "")
    return subject


def _column(table: pd.DataFrame, column: Hashable | None) -> Hashable:
    numeric = [name for name, dtype in table.dtypes.items() if pd.api.types.is_numeric_dtype(dtype)]
    if column is None:
        column = numeric[0] if len(numeric) == 1 else next((name for name in _ESTIMATES if name in numeric), None)
    if column not in numeric:
        raise InputError(
            f"Choose column= from the table's columns of numbers: {first_few(numeric, 20) or 'it has none'}."
        )
    return column


def _by_area(
    fit: Fit, parts: Parts, table: pd.DataFrame, data: pd.DataFrame | None, scores: bool, id: Hashable
) -> pd.DataFrame:
    """With areas or regions as the first level of the index. Rows never meet areas by their position alone."""
    names = list(table.index.names)
    periods = parts.description.periods
    keys = [key for key in (None if parts.description.areas is None else area_column(parts), id) if key is not None]
    if data is not None:
        key = next((key for key in keys if key in getattr(data, "columns", [])), None)
        if key is None or not table.index.equals(data.index):
            raise InputError(
                f"data= must be the table that was predicted, with the same index and a column {keys[:1]}."
            )
        return table.set_axis(_labels(data, key, periods))
    own = scores or ("eta_mean" in table and table["eta_mean"].equals(fit.fitted()["eta_mean"]))
    if own and (rows := _fitted_rows(parts, table.index)) is not None:
        areas = row_areas(parts)[rows].rename(keys[0])
        return table.set_axis(areas if periods is None else pd.MultiIndex.from_arrays([areas, periods[rows]]))
    if key := next((key for key in keys if key in names), None):
        return areas_first(table, key)
    if key := next((key for key in keys if key in table.columns), None):
        index = _labels(table, key, periods)
        return table.drop(columns=index.names).set_axis(index)
    if key := next((name for name in names if is_region(parts, name)), None):
        return areas_first(table, key)
    if id is not None and parts.data is not None and names[0] in parts.data:  # its values might pass for ids
        raise InputError(
            f"The table is by {first_few(names)}, which is neither the areas nor a grouping of them. "
            f"Aggregate by {keys[0]!r} or by a column of regions."
        )
    if names[0] is None and pd.api.types.is_integer_dtype(table.index):
        raise InputError(
            "The index of the table only numbers its rows, and values meet areas by id, never by position. "
            "After fit.predict(new), pass data=new. Otherwise index the table by id."
        )
    return table


def _labels(rows: pd.DataFrame, key: Hashable, periods: pd.Index | None) -> pd.Index:
    if periods is None or periods.name not in rows.columns:
        return pd.Index(rows[key])
    return pd.MultiIndex.from_arrays([rows[key], rows[periods.name]])


def _fitted_rows(parts: Parts, index: pd.Index) -> np.ndarray | None:
    """The positions of these labels among the fit's rows, if they are the fit's."""
    every = parts.description.index
    for rows in (np.arange(len(every)), np.flatnonzero(parts.family.observed)):
        if every[rows].equals(index):
            return rows
    if every.is_unique and every.names == index.names and (rows := every.get_indexer(index)).min(initial=0) >= 0:
        return rows
    return None


def _described(
    fit: Fit,
    parts: Parts,
    table: pd.DataFrame,
    column: str,
    prefix: str | None,
    centre: float | None,
    per: Any,
    unit: str | None,
) -> Subject:
    """The words and the scale that suit a column, by its name."""
    response = parts.description.response
    if prefix in ("risk_", "difference_"):
        risk = as_risk(fit, parts, table, centre, per, unit)
        if prefix == "difference_":
            title = f"Difference in the {risk.title[0].lower()}{risk.title[1:]}"
            return replace(risk, name=f"difference in {risk.name}", title=title, centre=centre or 0.0, log=False)
        # Standardised rates may all lie on one side of the crude rate, so that is no centre for them.
        return replace(risk, centre=1.0) if centre is None and risk.name == "relative risk" else risk
    if prefix == "ratio_":
        refuse_unit(per, unit, "a ratio")
        positive = bool((table["mean"].dropna() > 0).all())
        return Subject(table, "ratio", f"Ratio of two risks of {response}", 1.0 if centre is None else centre, positive)
    if column in ("exceedance", "prob_positive", *_SCORES) or prefix in ("count_", "fitted_"):
        refuse_unit(per, unit, repr(column))
    if column in _SCORES:
        centre = 0.5 if centre is None and column == "pit" else centre
        return Subject(table, _SCORES[column], f"Cross-validation of {response}", centre, estimate="")
    if column in ("exceedance", "prob_positive"):
        title = (
            "Probability of a risk above the threshold"
            if column == "exceedance"
            else "Probability of a value above zero"
        )
        return Subject(table, "probability", title, None, estimate="", probability=True)
    if prefix in ("count_", "fitted_"):
        return Subject(table, response, f"Estimated total of {response}", centre)
    name = f"{column} {rate_unit(per, unit)}".strip()
    return Subject(table, name, column, centre, per=multiplier(1 if per is None else per), estimate="")
