"""Residuals from the posterior mean."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxcar.distributions.precision import Parameters
from jaxcar.errors import InputError
from jaxcar.model.families import Family
from jaxcar.results.areas import row_areas
from jaxcar.results.parts import Parts


def residuals(parts: Parts, fitted: pd.DataFrame, kind: str, by_area: bool) -> pd.Series:
    if kind not in ("pearson", "response"):
        raise InputError(f"kind is {kind!r}. Use 'pearson' or 'response'.")
    table = pd.DataFrame({"residual": parts.response - fitted["fitted_mean"].to_numpy()}, fitted.index.copy())
    if kind == "pearson":
        table["variance"] = np.where(np.isnan(parts.response), np.nan, _variances(parts, fitted))
    if by_area:
        areas = row_areas(parts)
        codes, ids = areas.factorize()
        table = table.groupby(codes).sum(min_count=1).set_axis(ids.rename(areas.name or "id"))
    if kind == "response":
        return table["residual"]
    return (table["residual"] / np.sqrt(table["variance"])).mask(table["residual"] == 0, 0.0).rename("residual")


def _variances(parts: Parts, fitted: pd.DataFrame) -> np.ndarray:
    """Of each response at its fitted mean. It follows from the likelihood, so a family need not state it."""
    family, size = parts.family, np.asarray(parts.family.size())
    expected = type(family).of(np.where(np.isnan(parts.response), np.nan, fitted["fitted_mean"]), size)
    eta = family.link(fitted["risk_mean"].to_numpy())
    eta = np.where(np.isfinite(eta), eta, fitted["eta_mean"])
    with jax.enable_x64(True):
        slope, information = map(
            np.asarray, _slopes(expected, eta, parts.family_parameters(parts.typical_hyperparameters()))
        )
    return np.divide((size * slope) ** 2, information, out=np.zeros(len(eta)), where=information > 0)


@jax.jit
def _slopes(family: Family, eta: Array, parameters: Parameters) -> tuple[Array, Array]:
    """The risk's derivative, and the curvature: with responses at their means, that is the Fisher information."""
    score, ones = jax.grad(lambda eta: family.log_kernel(eta, parameters).sum()), jnp.ones_like(eta)
    return jax.jvp(family.inverse_link, (eta,), (ones,))[1], -jax.jvp(score, (eta,), (ones,))[1]
