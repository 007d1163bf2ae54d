"""Predictions, weighted means and contrasts, from the joint posterior. Rows are taken a few at a time."""

from collections.abc import Hashable, Iterator
from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxcar.errors import InputError, first_few
from jaxcar.model.families import Family
from jaxcar.model.levels import area_levels
from jaxcar.results import tables
from jaxcar.results.groups import (
    BY,
    Columns,
    Weights,
    as_table,
    column_names,
    group_rows,
    row_weights,
    sizes,
    warn_of_lacking_strata,
)
from jaxcar.results.parts import Parts
from jaxcar.results.predictors import FittedRows, NewRows, Predictor, require_recipe

_PIECE_ELEMENTS = 2**20
_NARROW = 0.5
"""With a larger sd on the link scale, a few draws can sway the mean of the risk, so it is no guide to the rest."""


def predict(parts: Parts, fitted: pd.DataFrame, data: pd.DataFrame, threshold: float | None) -> pd.DataFrame:
    """`fitted` is the table of the fitted rows, with the same threshold."""
    predictor, family = NewRows(parts, data), parts.family
    size = sizes(parts, data, "Add it, blank where it is unknown: only fitted_mean depends on it.")
    columns = {name: values.to_numpy()[predictor.twins] for name, values in fitted.items()}
    if not family.proportional:
        unit = family.for_rows(np.ones(len(fitted)))
        columns["fitted_mean"] = tables.mean_response(parts, unit)[predictor.twins]
    for rows in _pieces(predictor, np.flatnonzero(predictor.twins < 0)):
        eta = predictor.eta(rows)
        found = {"eta_mean": eta.mean(1), "eta_sd": eta.std(1)} | _describe(
            family.inverse_link(eta), "risk_", threshold
        )
        if not family.proportional:
            found["fitted_mean"] = predictor.unit_means(rows, eta).mean(1)
        for name, values in found.items():
            columns[name][rows] = values
    columns["fitted_mean"] = size * columns["risk_mean" if family.proportional else "fitted_mean"]
    return pd.DataFrame(columns, data.index.copy())


def aggregate(
    parts: Parts,
    fitted: pd.DataFrame,
    by: Columns,
    weights: Weights,
    data: pd.DataFrame | None,
    threshold: float | None,
) -> pd.DataFrame:
    predictor = FittedRows(parts) if data is None else NewRows(parts, data)
    rows = parts.table() if data is None else data
    (codes, labels), each = group_rows(parts, rows, by), row_weights(parts, data, weights)
    warn_of_lacking_strata(parts, rows, by, weights, each > 0)
    shares, totals = _shares(codes, each, len(labels))

    # A group whose rows all have one fitted row's eta needs no draws.
    twins, starts = predictor.twins[shares.indices], shares.indptr[:-1]
    twin = np.minimum.reduceat(twins, starts)
    known = (twin >= 0) & (twin == np.maximum.reduceat(twins, starts)) & parts.family.proportional
    risks = {name: fitted[f"risk_{name}"].to_numpy()[twin] for name in tables.COLUMNS}
    columns = {f"risk_{name}": values for name, values in risks.items()}
    columns |= {f"count_{name}": totals * values for name, values in risks.items()}
    if threshold is not None:
        columns["exceedance"] = fitted["exceedance"].to_numpy()[twin]
    for groups in _pieces(predictor, np.flatnonzero(~known)):
        risk, unit_mean, mean = _weighted_means(predictor, shares[groups], fitted)
        moved = _recentred(parts.family, risk[None], mean[None])[0]
        found = per_unit = _describe(moved, "risk_", threshold)
        if not parts.family.proportional:
            per_unit = _describe(unit_mean * np.divide(moved, risk, out=np.ones_like(risk), where=risk != 0), "risk_")
        found |= {f"count_{name}": totals[groups] * per_unit[f"risk_{name}"] for name in tables.COLUMNS}
        for name, values in found.items():
            columns[name][groups] = values
    table = pd.DataFrame(columns, labels)
    size = parts.description.recipe and parts.description.recipe.columns.get(parts.family.size_option or "")
    if isinstance(weights, pd.Series) or weights not in (None, size):
        table.attrs["standardised"] = True  # for the titles of its pictures
    return table


def contrast(
    parts: Parts, fitted: pd.DataFrame, a: pd.DataFrame, b: pd.DataFrame, by: Columns, weights: Weights
) -> pd.DataFrame:
    # As one table, so that a new group or period that is in both has the same effect in both.
    names = dict.fromkeys([*require_recipe(parts).reads, *column_names(by, BY)])
    both = _stacked(_select(parts, a, names, "first"), _select(parts, b, names, "second"))
    predictor, (codes, labels) = NewRows(parts, both), group_rows(parts, both, by)
    second = np.arange(len(both)) >= len(a)
    for present, which in ((codes[~second], "first"), (codes[second], "second")):
        if len(lacking := labels.delete(np.unique(present))):
            raise InputError(
                f"The {which} table has no rows for {first_few(lacking)}, so there is nothing to compare there. "
                "Give both tables the same groups, or leave the column in which they differ out of " + BY + "."
            )
    each = np.concatenate([row_weights(parts, data, weights) for data in (a, b)])
    shares = _shares(codes + len(labels) * second, each, 2 * len(labels))[0]
    # Between a fitted row and the same row with other covariates the draws' errors cancel, so neither is corrected.
    pieces, known = [], fitted if (predictor.twins >= 0).all() else None
    for groups in _pieces(predictor, np.arange(len(labels))):
        sides = [_weighted_means(predictor, shares[groups + k], known) for k in (0, len(labels))]
        risks, means = np.stack([side.risk for side in sides]), np.stack([side.mean for side in sides])
        one, other = risks if known is None else _recentred(parts.family, risks, means)
        # Equal risks must not come out above or below each other by rounding.
        difference = np.where(np.abs(one - other) > 1e-13 * np.abs(other), one - other, 0)
        columns = _describe(one / other, "ratio_") | _describe(difference, "difference_")
        pieces.append(pd.DataFrame(columns | {"prob_positive": (difference > 0).mean(1)}))
    return pd.concat(pieces).set_axis(labels)


def _select(parts: Parts, data: pd.DataFrame, names: dict[Hashable, None], which: str) -> pd.DataFrame:
    table = as_table(parts, data)
    columns = {name: table.column(name, f"For the {which} table, the contrast") for name in names}
    graph, areas = parts.description.graph, parts.description.areas
    if graph is not None and areas is not None and areas.name in columns:  # each table may spell the ids its own way
        columns[areas.name] = area_levels(table, areas.name, graph, "The contrast").by_row()
    return pd.DataFrame(columns, pd.RangeIndex(len(table))).set_axis(data.index.to_flat_index().rename(None))


def _stacked(a: pd.DataFrame, b: pd.DataFrame) -> pd.DataFrame:
    """pandas drops an order of categories that the tables do not share, and it is what places a new period."""
    both = pd.concat([a, b])
    for name in both:
        orders = [kind for kind in (a[name].dtype, b[name].dtype) if getattr(kind, "ordered", False)]
        for order in sorted(orders, key=lambda kind: len(kind.categories)):
            if both[name].isin(order.categories).all():
                both[name] = both[name].astype(object).astype(order)
    return both


def _shares(codes: np.ndarray, weights: np.ndarray, count: int) -> tuple[sparse.csr_array, np.ndarray]:
    """Each row's share of its group, and each group's total weight. Where that is zero, the shares are equal."""
    totals = np.bincount(codes, weights, count)
    weights = np.where(totals[codes] > 0, weights, 1.0)
    rows = np.flatnonzero(weights)
    shares = weights / np.bincount(codes, weights)[codes]
    return sparse.csr_array((shares[rows], (codes[rows], rows)), (count, len(codes))), totals


def _pieces(predictor: Predictor, positions: np.ndarray) -> Iterator[np.ndarray]:
    """A few at a time. With no positions, the draws are not asked for."""
    if len(positions):
        step = max(_PIECE_ELEMENTS // len(predictor.hyperparameters), 1)
        yield from (positions[start : start + step] for start in range(0, len(positions), step))


class _Means(NamedTuple):
    risk: Annotated[np.ndarray, "groups draws"]
    unit_mean: Annotated[np.ndarray, "groups draws"]
    """The mean response for a unit of exposure, only in a family where that is not the risk."""
    mean: Annotated[np.ndarray, "groups"]
    """The posterior mean of `risk`, from the marginals of those rows that have them."""


def _weighted_means(predictor: Predictor, shares: sparse.csr_array, fitted: pd.DataFrame | None) -> _Means:
    """The draws of the `fitted` rows get their known sds, which takes away much of the Monte Carlo error."""
    family, by_row = predictor.parts.family, shares.tocsc()
    risk, unit_mean = np.zeros((2, shares.shape[0], len(predictor.hyperparameters)))
    mean = np.zeros(shares.shape[0])
    for rows in _pieces(predictor, np.unique(shares.indices)):
        eta, own, twins = predictor.eta(rows), by_row[:, rows], predictor.twins[rows]
        if fitted is not None:
            centre, sd = eta.mean(1, keepdims=True), eta.std(1)
            scale = np.divide(
                fitted["eta_sd"].to_numpy()[twins], sd, out=np.ones_like(sd), where=(twins >= 0) & (sd > 0)
            )
            eta += (scale[:, None] - 1) * (eta - centre)
        risks = family.inverse_link(eta)
        risk += own @ risks
        if fitted is not None:
            mean += own @ np.where(twins < 0, risks.mean(1), fitted["risk_mean"].to_numpy()[twins])
        if not family.proportional:
            unit_mean += own @ predictor.unit_means(rows, eta)
    return _Means(risk, unit_mean, mean)


def _recentred(
    family: Family, risks: Annotated[np.ndarray, "tables groups draws"], means: Annotated[np.ndarray, "tables groups"]
) -> np.ndarray:
    """The draws, moved on the link scale to the given means: in all the tables of a group, or in none.

    Laplace's draws leave out each row's skewness. Over many rows that adds up, while the sd of their mean shrinks.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        linked, shift = family.link(risks), family.link(means) - family.link(risks.mean(2))
        moved = ((linked.std(2) < _NARROW) & np.isfinite(shift)).all(0)
        return np.where(moved[:, None], family.inverse_link(linked + shift[..., None]), risks)


def _describe(
    draws: Annotated[np.ndarray, "quantities draws"], prefix: str, threshold: float | None = None
) -> dict[str, np.ndarray]:
    # Sorting along rows is several times faster than NumPy's quantiles.
    ordered, places = np.sort(draws, 1), np.multiply(tables.LEVELS, draws.shape[1] - 1)
    below, above = ordered[:, np.floor(places).astype(int)], ordered[:, np.ceil(places).astype(int)]
    figures = draws.mean(1), draws.std(1), *(below + places % 1 * (above - below)).T
    columns = {prefix + name: figure for name, figure in zip(tables.COLUMNS, figures, strict=True)}
    return columns if threshold is None else columns | {"exceedance": (draws > threshold).mean(1)}
