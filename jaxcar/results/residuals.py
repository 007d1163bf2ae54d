"""Residuals from the posterior mean."""

import numpy as np
import pandas as pd

from jaxcar.errors import InputError
from jaxcar.results.areas import row_areas
from jaxcar.results.parts import Parts


def residuals(parts: Parts, fitted: pd.DataFrame, kind: str, by_area: bool) -> pd.Series:
    if kind not in ("pearson", "response"):
        raise InputError(f"kind is {kind!r}. Use 'pearson' or 'response'.")
    table = pd.DataFrame({"residual": parts.response - fitted["fitted_mean"].to_numpy()}, fitted.index.copy())
    if kind == "pearson":
        table["variance"] = np.where(np.isnan(parts.response), np.nan, variances(parts, fitted))
    if by_area:
        areas = row_areas(parts)
        codes, ids = areas.factorize()
        table = table.groupby(codes).sum(min_count=1).set_axis(ids.rename(areas.name or "id"))
    if kind == "response":
        return table["residual"]
    return (table["residual"] / np.sqrt(table["variance"])).mask(table["residual"] == 0, 0.0).rename("residual")


def variances(parts: Parts, fitted: pd.DataFrame) -> np.ndarray:
    """Of each response at its mean risk."""
    if "variance" in parts.posterior.derived:
        return parts.posterior.derived["variance"]
    eta = parts.family.link(fitted["risk_mean"].to_numpy())
    eta = np.where(np.isfinite(eta), eta, fitted["eta_mean"])
    with parts.on_device():
        return parts.family.variance(eta, parts.family_parameters(parts.typical_hyperparameters()))
