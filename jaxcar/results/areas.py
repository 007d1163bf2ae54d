"""From rows to areas."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy import sparse

from jaxcar.errors import InputError, first_few
from jaxcar.inference.marginals import Sample
from jaxcar.model.families import FAMILIES
from jaxcar.results import tables
from jaxcar.results.parts import Parts

_EXPECTED_RANGE = 0.5, 2.0


def row_areas(parts: Parts) -> pd.Index:
    if parts.description.areas is None:
        raise InputError(
            "This fit does not know which area each row is in. Fit with a spatial term, or with a graph or polygons "
            "and a column 'id'."
        )
    return parts.description.areas


def in_period(periods: pd.Index | None, period: Hashable) -> np.ndarray:
    """Which entries lie in the period. A date may be given as text."""
    if periods is None:
        raise InputError(f"period is {period!r}, but no time column is in use here. Leave it out.")
    codes, distinct = periods.factorize(sort=True)
    found = np.flatnonzero(distinct.astype(str) == str(period))
    if not found.size and pd.api.types.is_scalar(period):
        found = np.flatnonzero(distinct == period)
    if not found.size:
        raise InputError(f"There is no period {period!r}. Choose from {first_few(distinct.astype(str), 20)}.")
    return codes == found[0]


def reference(parts: Parts, fitted: pd.DataFrame) -> float:
    """1 where the sizes look like expected counts; else the overall risk, with censored rows at their fitted value."""
    observed, size = np.asarray(parts.family.observed), np.asarray(parts.family.size(), float)
    if not observed.any():
        return float(fitted["risk_q50"].median())
    response = np.where(np.isnan(parts.response), fitted["fitted_mean"], parts.response)
    # A user's own likelihood may have no mean, or one that is no multiple of the risk.
    mean, risk = fitted[["fitted_mean", "risk_mean"]].to_numpy()[observed].T
    if parts.family.name not in FAMILIES and not np.isclose(mean.sum(), size[observed] @ risk, rtol=0.1):
        return float(fitted["risk_q50"].median())
    overall = float(response[observed].sum() / size[observed].sum())
    if parts.family.name in FAMILIES and not parts.family.proportional:  # the risk leaves out structural zeros
        overall = float(size[observed] @ risk / size[observed].sum())
    if not np.isfinite(tables.on_link_scale(parts.family, overall)):  # no cases at all, say
        return float(fitted["risk_q50"].median())
    unbounded = np.isfinite(tables.on_link_scale(parts.family, 1.0))
    low, high = _EXPECTED_RANGE
    return 1.0 if unbounded and (size[observed] != 1).any() and low <= overall <= high else overall


def area_risks(parts: Parts, fitted: pd.DataFrame, threshold: float | None, period: Hashable | None) -> pd.DataFrame:
    """The risk of each area that has rows: their average, weighted by exposure or trials."""
    areas = row_areas(parts)
    rows = np.arange(len(areas)) if period is None else np.flatnonzero(in_period(parts.description.periods, period))
    codes, ids = areas[rows].factorize()
    first = rows[np.unique(codes, return_index=True)[1]]
    table = fitted.filter(regex="^risk_|^exceedance$").iloc[first].set_axis(ids.rename(areas.name or "id"))

    # Only where an area's rows differ does their average need joint draws.
    eta = fitted[["eta_mean", "eta_sd"]].to_numpy()
    differs = (np.abs(eta[rows] - eta[first[codes]]) > 1e-9 * eta[rows, 1:]).any(1)
    if not differs.any():
        return table
    # Rows with the same data and an effect each have equal marginals, yet differ in every draw.
    one_draw = parts.draws.values["eta"][0, 0]
    differs |= np.abs(one_draw[rows] - one_draw[first[codes]]) > 1e-5 * eta[rows, 1]
    mixed = np.unique(codes[differs])
    size = np.nan_to_num(np.asarray(parts.family.size(), float))[rows]
    size = np.where(np.bincount(codes, size)[codes] > 0, size, 1.0)
    shares = sparse.csr_array((size / np.bincount(codes, size)[codes], (codes, rows)), (len(ids), len(areas)))[mixed]
    draws = Sample.of_chains(parts.draws.values["eta"])
    pooled = [(shares @ parts.family.inverse_link(values).T).T for _, values, _ in draws.scenarios()]
    sample = Sample(np.concatenate(pooled), draws.weights)
    columns = tables.describe(sample, prefix="risk_") | {"risk_mean": shares @ fitted["risk_mean"].to_numpy()}
    if threshold is not None:
        columns["exceedance"] = tables.tail(sample, threshold)
    table = table.copy()
    table.iloc[mixed] = pd.DataFrame(columns)[table.columns].to_numpy()
    return table
